"""For designs: a kriging model of each output, through the nearest past points."""
