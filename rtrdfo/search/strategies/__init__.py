"""Where descents begin, and what is sampled between them. The driver runs one of these."""
