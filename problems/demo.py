"""What `make demo` runs: relaxes the Lennard-Jones cluster, and saves a plot of the convergence as demo.png."""

import time

import numpy as np
from matplotlib.figure import Figure

from problems.lennard_jones import KNOWN_MINIMUM, START, energy, solve

PLOT = "demo.png"
RESOLUTION = 5e-7  # the known minimum is published to six decimals


class Table:
    """A callback that prints a row whenever the distance to the known minimum has fallen threefold."""

    def __init__(self):
        self.shown = np.inf
        print(f"{'evaluations':>11}  {'energy':>12}  {'above known':>11}")
        self.row(1, energy(START))

    def __call__(self, intermediate_result):
        self.row(intermediate_result.nfev, intermediate_result.fun)

    def row(self, nfev, value):
        if (gap := max(value - KNOWN_MINIMUM, RESOLUTION)) < self.shown / 3:
            self.shown = gap
            print(f"{nfev:>11}  {value:>12.6f}  {value - KNOWN_MINIMUM:>11.1e}", flush=True)


def plot(history):
    gaps = np.maximum(history.best_so_far - KNOWN_MINIMUM, RESOLUTION)
    figure = Figure(figsize=(7, 4.2), layout="constrained")
    ax = figure.subplots()
    ax.semilogy(np.arange(1, gaps.size + 1), gaps, drawstyle="steps-post", linewidth=2, label="best so far")
    ax.axhline(RESOLUTION, color="grey", linestyle=":", label="precision of the known minimum")
    ax.set_title(f"Lennard-Jones cluster of {START.size // 3} atoms, {START.size} variables")
    ax.set(xlabel="evaluations", ylabel="energy above the known minimum", xlim=(0, None))
    ax.grid(alpha=0.3)
    ax.legend()
    figure.savefig(PLOT, dpi=130)


def main():
    print(f"Relaxing a shaken cluster of {START.size // 3} atoms: {START.size} variables, no derivatives.\n")
    began = time.perf_counter()
    result = solve(progress=True, callback=Table())
    print(f"\n{result.message} ({result.nfev} evaluations, {time.perf_counter() - began:.1f} s)")
    print(f"energy found   {result.fun:.6f}")
    print(f"known minimum  {KNOWN_MINIMUM:.6f}  (Cambridge Cluster Database)")
    plot(result.history)
    print(f"The convergence plot is in {PLOT}.")


if __name__ == "__main__":
    main()
