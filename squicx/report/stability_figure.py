"""The case-dropping curves of `squicx.centrality_stability`."""

import math
from io import BytesIO
from typing import TYPE_CHECKING, Any

from squicx.errors import InputError
from squicx.report.colours import CATEGORIES, MUTED
from squicx.report.figures import new_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SIZE = (6.5, 4.4)
# Print in grey must tell the curves apart too.
_MARKERS = "os^Dv<>"


def plot_stability(stability: Any, ax: "Axes | None" = None) -> "Axes":
    """For each centrality, its mean correlation with that of all the rows, as more are dropped.

    `stability` is what `squicx.centrality_stability` returned. A band covers its `level` of the
    resamples, and the legend has the CS coefficients.
    """
    from matplotlib.ticker import PercentFormatter

    if not hasattr(stability, "curves"):
        raise InputError(
            "plot_stability draws what squicx.centrality_stability returns, not "
            f"{type(stability).__name__}."
        )
    ax, curves = new_axes(ax, _SIZE), stability.curves
    for (name, cs), colour, marker in zip(stability.cs.items(), CATEGORIES, _MARKERS, strict=False):
        own = curves[curves["centrality"] == name]
        dropped, mean, lower, upper = own[["dropped", "mean", "lower", "upper"]].to_numpy(float).T
        label = name.replace("_", " ") + ("" if math.isnan(cs) else f" (CS {cs:.2f})")
        ax.fill_between(dropped, lower, upper, color=colour, alpha=0.13, linewidth=0)
        ax.plot(dropped, mean, color=colour, marker=marker, markersize=4, label=label)
    ax.axhline(stability.threshold, color=MUTED, linestyle="--", linewidth=1)
    lowest = curves["lower"].to_numpy(float).min(initial=0)
    ax.set(xlabel="rows dropped", ylabel="correlation with all rows", ylim=(lowest - 0.03, 1.03))
    ax.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(loc="best", frameon=False, fontsize=9)
    return ax


def stability_png(stability: Any) -> bytes:
    """The figure, made without pyplot, which would look for a screen."""
    from matplotlib.figure import Figure

    figure, file = Figure(_SIZE, layout="constrained"), BytesIO()
    plot_stability(stability, figure.subplots())
    figure.savefig(file, format="png", dpi=200)
    return file.getvalue()
