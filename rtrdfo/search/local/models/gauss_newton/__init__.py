"""For fits: a linear model of every residual."""
