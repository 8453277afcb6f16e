"""The line plot that most studies need."""

import math
from itertools import cycle
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_MARKERS = "osD^vP*X<>h"
_MOST_PANELS_ACROSS = 3


def usable(table: "pd.DataFrame", x: str, y: str) -> "pd.DataFrame":
    return table.dropna(subset=[x, y]) if {x, y} <= {*table.columns} else table.iloc[:0]


def lines(
    figure: "Figure",
    rows: "pd.DataFrame",
    *,
    x: str,
    y: str,
    by: str | None = None,
    panels: str | None = None,
    log: str = "",
    xlabel: str | None = None,
    ylabel: str | None = None,
) -> None:
    """Column `y` against `x`: a line for each value of `by`, in a panel for each of `panels`.

    Rows with the same `x` show as their median and range. `log` is "x", "y" or "xy".
    """
    parts = _split(rows, panels)
    across = min(len(parts), _MOST_PANELS_ACROSS)
    down = math.ceil(len(parts) / across)
    if len(parts) > 1:
        figure.set_size_inches(3.2 * across + 1.5, 2.9 * down)
    styles: dict[str, dict[str, Any]] = {
        label: {"color": f"C{number}", "marker": marker}
        for number, (label, marker) in enumerate(zip(_split(rows, by), cycle(_MARKERS)))
    }
    handles = {}
    for place, (title, part) in enumerate(parts.items(), 1):
        axes = figure.add_subplot(down, across, place)
        for label, line in _split(part, by).items():
            values = line[y].astype(float).groupby(line[x], sort=line[x].dtype != object)
            middle = values.median()
            (handles[label],) = axes.plot(middle.index, middle, markersize=5, **styles[label])
            axes.vlines(middle.index, values.min(), values.max(), styles[label]["color"])
        axes.set(xlabel=xlabel or x, ylabel=ylabel or y)
        for name in (
            name for name in log if (part[{"x": x, "y": y}[name]].astype(float) > 0).any()
        ):
            axes.set(**{f"{name}scale": "log"})
            _label_log_axis(getattr(axes, f"{name}axis"))
        axes.set_title(title, parse_math=False)
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
    if by is not None:
        figure.legend(
            handles.values(), handles, title=by, loc="outside right center", frameon=False
        )


def _label_log_axis(axis: Any) -> None:
    """Over a short range, matplotlib labels every minor tick, and the labels collide."""
    from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

    low, high = sorted(axis.get_view_interval())
    axis.set_minor_formatter(NullFormatter())
    if high < 100 * low:
        axis.set_major_locator(MaxNLocator(4) if high < 5 * low else LogLocator(subs=(1, 2, 5)))
        axis.set_major_formatter("{x:g}")


def _split(rows: "pd.DataFrame", column: str | None) -> dict[str, Any]:
    if column is None:
        return {"": rows}
    return {str(value): part for value, part in rows.groupby(column, sort=False, dropna=False)}
