"""The method. It is internal, does no I/O, starts no thread and reads no clock.

Each part imports only from those before it: `protocol`, `problem`, `archive`, `local`, `strategies` and `driver`.
Other packages use `protocol`, `problem.region`, `problem.lattice` and `driver`, and nothing else.
"""
