"""A run in progress: drives the search, records what happens, replays it, and reports the result.

Within `run` it imports only `status` and `problem`. It evaluates no objective, and opens no journal.
"""
