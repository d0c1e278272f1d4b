"""Estimators of the Jacobian of many outputs: dense, sparse or of low rank, and the `choice` among them."""
