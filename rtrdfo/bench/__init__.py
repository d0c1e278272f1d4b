"""Compare rtrdfo with its peers: `Case` states a problem of your own, and `load` reads what `rtrdfo bench` wrote."""

from rtrdfo.bench.case import Case

__all__ = ["Case"]
