"""The method. Internal: it does no I/O, starts no thread and reads no clock.

Each of these imports only from those before it: `protocol`, `space`, `core`, `measure`, `models`, `step`, then `start`,
`verdict`, `restarts`, `relay`, `roam`, `poll`, `tour` and `loop`. Other packages use `protocol`, `space.region`,
`space.lattice` and `loop`, and nothing else.
"""
