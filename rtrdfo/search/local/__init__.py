"""The trust-region loop, which takes one point to a local minimum in the continuous variables.

The modules at this level hold what the folders share. `steps` solves subproblems and tries their steps, `derivatives`
spends evaluations on estimates, `models` builds surrogates from those, and `termination` judges the end.
"""
