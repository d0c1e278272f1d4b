"""For very many variables: a quadratic in a few directions found at random. It hands over to `secant`."""
