"""Evaluates a run's points: in turn, as arrays, or on workers.

Within `run` it imports only `status`, `problem` and `engine`.
"""
