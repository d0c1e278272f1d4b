"""Compare rtrdfo with its peers: `Case` states a problem of your own, and `load` reads what `rtrdfo bench` wrote."""

from rtrdfo.bench.case import Case
from rtrdfo.bench.results import Results, Run, load

__all__ = ["Case", "Results", "Run", "load"]
