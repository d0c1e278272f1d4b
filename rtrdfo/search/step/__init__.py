"""From a surrogate to a better point: the projected subproblem, and the trials of its step.

Within `search` it imports only `protocol`, `space` and `core`, and so serves every fitter alike.
"""
