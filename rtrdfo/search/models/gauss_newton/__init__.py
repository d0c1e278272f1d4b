"""For fits: a linear model of every residual, whose Jacobian is bought in the cheapest way that the evidence allows.

`fitter` decides when to buy, and `ways` how. It imports no other fitter.
"""
