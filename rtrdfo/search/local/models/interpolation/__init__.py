"""For few variables: a full quadratic through past points. Also the first points of any interpolation."""
