"""The fitters, a folder each, which buy surrogates; and `choice`, which picks one.

Within `search` it imports only `protocol`, `space`, `core` and `measure`. A fitter gives advice on the radius and
evidence that a descent is over, and decides neither.
"""
