"""The feasible set, its coordinates, and the meaning of the outputs. Nothing here changes during a run."""
