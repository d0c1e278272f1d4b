"""Runs of the search on a user's problem. Internal, but for the names that `rtrdfo` exports.

Each of these imports only from those before it: `status`, `problem`, `engine`, `execute`, `storage`, then the entry
points. Other packages use `internal`, and nothing else.
"""
