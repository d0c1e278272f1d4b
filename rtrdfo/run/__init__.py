"""Drives the search: input, ask and tell, workers, the journal and results. `rtrdfo` exports the public names."""
