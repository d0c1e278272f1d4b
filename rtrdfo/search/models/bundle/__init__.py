"""For functions with kinks: the highest of the tangent planes seen nearby. It imports no other fitter."""
