"""Engineering designs on real programs. `DESIGNS` and `HELD_OUT` map a name to a function from a seed to a `Design`."""

from rtrdfo.bench.designs import airfoils, antennas, circuits, frame, grids, reactor, water
from rtrdfo.bench.designs.design import Design, Recipe
from rtrdfo.bench.designs.held_out import HELD_OUT

__all__ = ["DESIGNS", "HELD_OUT", "Design", "Recipe"]

DESIGNS = {
    "filter": Recipe(circuits.active_filter, program="ngspice"),
    "bandgap": Recipe(circuits.bandgap, program="ngspice"),
    "logic": Recipe(circuits.logic_path, program="ngspice"),
    "moxon": Recipe(antennas.moxon, program="nec2c"),
    "losses": Recipe(grids.least_losses, package="pypower"),
    "shedding": Recipe(grids.load_shedding, package="pypower"),
    "pumps": Recipe(water.pump_schedule, package="epyt"),
    "glider": Recipe(airfoils.glider, package="neuralfoil"),
    "reactor": Recipe(reactor.tubular_reactor),
    "frame": Recipe(frame.steel_frame),
}
