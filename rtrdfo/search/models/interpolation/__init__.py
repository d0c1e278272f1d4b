"""For few variables: a full quadratic through past points. It imports no other fitter."""
