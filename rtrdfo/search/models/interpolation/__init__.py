"""For few variables: a full quadratic through past points. It hands over to `secant`."""
