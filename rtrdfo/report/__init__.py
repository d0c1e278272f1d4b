"""Plots of a run or a benchmark. Each draws on a matplotlib axis, and returns it."""

from rtrdfo.report.benchmark_plots import (
    plot_convergence,
    plot_cost,
    plot_data_profile,
    plot_overhead,
    plot_performance_profile,
    plot_scores,
)
from rtrdfo.report.run_plots import plot_run

__all__ = [
    "plot_convergence",
    "plot_cost",
    "plot_data_profile",
    "plot_overhead",
    "plot_performance_profile",
    "plot_run",
    "plot_scores",
]
