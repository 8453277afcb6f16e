"""A fit's figures, on matplotlib axes. `Fit.save` puts the same ones into report.html."""

from squicx.report.figures import (
    network_layout,
    plot_convergence,
    plot_edges,
    plot_hubs,
    plot_network,
    plot_selection,
    plot_sparsity,
)
from squicx.report.paper_figures import plot_centrality, plot_intervals
from squicx.report.stability_figure import plot_stability

__all__ = [
    "network_layout",
    "plot_centrality",
    "plot_convergence",
    "plot_edges",
    "plot_hubs",
    "plot_intervals",
    "plot_network",
    "plot_selection",
    "plot_sparsity",
    "plot_stability",
]
