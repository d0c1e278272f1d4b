"""The caller's arguments, checked, and the meaning of what the functions return. It imports no other part of `run`."""
