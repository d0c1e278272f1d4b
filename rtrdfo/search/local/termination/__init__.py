"""What the end of a descent proves, and the remedy for each doubt about it."""
