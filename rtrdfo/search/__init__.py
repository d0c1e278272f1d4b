"""The method. Internal: it does no I/O, starts no thread and reads no clock."""
