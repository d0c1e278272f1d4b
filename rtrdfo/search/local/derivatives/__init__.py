"""Estimates at the centre, for any output: derivatives, noise, printed digits, scales and kinks."""
