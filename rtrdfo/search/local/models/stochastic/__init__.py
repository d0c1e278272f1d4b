"""For noisy and rugged functions: wide central differences, pooled over iterations by Kalman filters."""
