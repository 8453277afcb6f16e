"""A fit's figures, on matplotlib axes. `Fit.save` puts the same ones into report.html."""

from squicx.report.figures import (
    plot_convergence,
    plot_edges,
    plot_hubs,
    plot_network,
    plot_selection,
    plot_sparsity,
)

__all__ = [
    "plot_convergence",
    "plot_edges",
    "plot_hubs",
    "plot_network",
    "plot_selection",
    "plot_sparsity",
]
