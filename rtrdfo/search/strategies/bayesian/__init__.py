"""Bayesian optimization within a trust region, over a box or a lattice."""
