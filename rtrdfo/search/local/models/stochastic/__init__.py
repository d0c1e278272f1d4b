"""For noisy and rugged functions: wide probes, pooled over iterations. It hands over to `secant`."""
