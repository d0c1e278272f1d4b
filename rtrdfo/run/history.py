"""Results that were pickled by release 0.1.0 look for `History` in this module."""

from rtrdfo.run.engine.history import History

__all__ = ["History"]
