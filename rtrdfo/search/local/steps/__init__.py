"""From a surrogate to a better point: the subproblems, and the trials of their steps. They know no model."""
