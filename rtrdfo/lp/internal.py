"""What `membership` and `search` may use of this package beside its public names."""

from rtrdfo.lp._arguments import from_senses
from rtrdfo.lp._feasible import refute
from rtrdfo.lp._integer import nearest_mixed
from rtrdfo.lp._options import as_options

__all__ = ["as_options", "from_senses", "nearest_mixed", "refute"]
