"""How solvers and names look, in every figure alike."""

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# From the palettes of Okabe and Ito and of Paul Tol. No palette keeps ten colours apart for everyone, hence markers.
_LOOKS = {
    "rtrdfo": ("#0072B2", "o"),
    "rtrdfo-linear": ("#56B4E9", "h"),
    "rtrdfo-blind": ("#332288", "p"),
    "NGOpt": ("#D55E00", "s"),
    "NgIohTuned": ("#E69F00", "D"),
    "CMA-ES": ("#009E73", "^"),
    "COBYQA": ("#000000", "v"),
    "COBYLA": ("#999999", "<"),
    "L-BFGS-B": ("#CC79A7", "P"),
    "SLSQP": ("#882255", "X"),
}
_SPARE_COLOURS = ("#999933", "#AA4499", "#117733", "#CC6677", "#44AA99")
_SPARE_MARKERS = (">", "*", "d")
_SPARE_LINES = ("--", "-.", ":", "-")
_REMARK = "rtrdfo-remark"
_LINE_LETTERS = 30  # a longer name would run into the next panel

OWN_COLOUR = _LOOKS["rtrdfo"][0]


def look(solver: str, everyone: Sequence[str]) -> dict[str, Any]:
    """Line properties. A built-in solver always has the same, and any other the same throughout its results."""
    if solver in _LOOKS:
        (colour, marker), line = _LOOKS[solver], "-"
    else:
        rank = [name for name in everyone if name not in _LOOKS].index(solver)
        colour, marker, line = (each[rank % len(each)] for each in (_SPARE_COLOURS, _SPARE_MARKERS, _SPARE_LINES))
    return {"color": colour, "marker": marker, "linestyle": line, "markersize": 4.5, "label": literal(solver)}


def literal(name: str) -> str:
    """A name that matplotlib shows as it is: not as mathematics between `$`, nor hidden for a leading `_`."""
    text = "".join(letter if letter.isprintable() else " " for letter in name)
    text = "\n".join(textwrap.wrap(text, _LINE_LETTERS)).replace("$", r"\$")
    return f"\N{ZERO WIDTH SPACE}{text}" if text.startswith("_") else text


def prepared(ax: "Axes | None") -> "Axes":
    """The given axis, or that of a new pyplot figure, with a light grid."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(layout="constrained").add_subplot()
    ax.grid(alpha=0.25)
    ax.set_axisbelow(True)
    return ax


def remark(ax: "Axes", text: str) -> None:
    """Says why a plot is empty."""
    ax.text(0.5, 0.5, text, transform=ax.transAxes, ha="center", va="center", color="0.4", gid=_REMARK)
    ax.tick_params(axis="y", left=False, labelleft=False)


def clear_remark(ax: "Axes") -> None:
    for text in [text for text in ax.texts if text.get_gid() == _REMARK]:
        text.remove()
        ax.tick_params(axis="y", left=True, labelleft=True)
