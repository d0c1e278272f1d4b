"""Problems whose objective is a program, and the files that describe them.

It reaches `run` through `run.internal`. The command line uses `internal` here, and nothing else.
"""
