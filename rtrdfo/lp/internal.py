"""What `membership` may use of this package beside its public names."""

from rtrdfo.lp._arguments import from_senses
from rtrdfo.lp._feasible import refute
from rtrdfo.lp._options import as_options

__all__ = ["as_options", "from_senses", "refute"]
