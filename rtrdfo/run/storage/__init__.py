"""The stored forms of a run, the journal and the pickle, in every version of their format.

Within `run` it imports only `status`, `problem` and `engine`.
"""
