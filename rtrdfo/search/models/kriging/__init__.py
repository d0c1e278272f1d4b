"""A model of the values over a whole lattice or box, with its own uncertainty."""
