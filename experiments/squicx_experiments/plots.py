"""The plots that most studies need."""

import math
from collections.abc import Mapping, Sequence
from itertools import cycle, pairwise
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_MARKERS = "osD^vP*X<>h"
_MOST_PANELS_ACROSS = 3
_MOST_TICKS = 7
# Past this many points on a line, markers would hide it.
_MOST_MARKERS = 60
_RANGE = ("least", "most")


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
) -> int | None:
    """Column `y` against `x`: a line for each value of `by`, in a panel for each of `panels`.

    Rows with the same `x` show as their median and range, and so do the columns `y`_least and
    `y`_most. `log` is "x", "y" or "xy". It gives the fewest repeats behind any range.
    """
    parts = _split(rows, panels)
    across = 2 if len(parts) == 4 else min(len(parts), _MOST_PANELS_ACROSS)
    down = math.ceil(len(parts) / across)
    if len(parts) > 1:
        figure.set_size_inches(3.4 * across + 1.5, 0.4 + 2.9 * down)
    styles: dict[str, dict[str, Any]] = {
        label: {"color": f"C{number}", "marker": marker}
        for number, (label, marker) in enumerate(zip(_split(rows, by), cycle(_MARKERS)))
    }
    handles, repeats = {}, []
    for place, (title, part) in enumerate(parts.items(), 1):
        axes = figure.add_subplot(down, across, place)
        for label, line in _split(part, by).items():
            handles[label], counts = _line(axes, line, x, y, styles[label])
            repeats += counts
        axes.set_xlabel(xlabel or _words(x), parse_math=False)
        axes.set_ylabel(ylabel or _words(y), parse_math=False)
        for name, column in (("x", x), ("y", y)):
            _mark_axis(axes, name, part[column], is_log=name in log)
        if title and panels:
            axes.set_title(f"{_words(panels)}: {title}", fontsize="medium", parse_math=False)
        tidy(axes)
    if by is not None:
        where: dict[str, Any] = {"loc": "outside right center", "frameon": False}
        legend = figure.legend(handles.values(), handles, title=_words(by), **where)
        for text in legend.get_texts():
            text.set_parse_math(False)
    return min(repeats, default=None)


def _line(
    axes: Any, rows: "pd.DataFrame", x: str, y: str, style: dict[str, Any]
) -> tuple[Any, list[int]]:
    """The line, and the number of repeats behind each of its bars."""

    def at_each_x(values: Any) -> Any:
        return values.astype(float).groupby(rows[x], sort=rows[x].dtype != object)

    middle, counts = at_each_x(rows[y]).median(), at_each_x(rows[y]).count()
    least, most = (at_each_x(rows.get(f"{y}_{end}", rows[y]).fillna(rows[y])) for end in _RANGE)
    if f"{y}_least" in rows and "repeats" in rows:
        counts = at_each_x(rows["repeats"].fillna(1)).sum()
    if len(middle) > _MOST_MARKERS:
        style = style | {"marker": ""}
    # Open markers let equal curves show through one another.
    (line,) = axes.plot(middle.index, middle, markersize=6, fillstyle="none", **style)
    below, above = middle - least.min(), most.max() - middle
    if (shown := (counts > 1) | (below + above > 0)).any():
        bars = {"fmt": "none", "ecolor": style["color"], "capsize": 3, "elinewidth": 1}
        heights, *reach = (values[shown].to_numpy() for values in (middle, below, above))
        axes.errorbar(middle.index[shown], heights, reach, **bars)
    return line, counts[counts > 1].astype(int).tolist()


def dots(axes: Any, rows: Mapping[str, Mapping[str, Any]], column: str, **style: Any) -> None:
    """A dot for each name, from the top down, with the range `column`_least to `column`_most."""
    middle = [row[column] for row in rows.values()]
    bars = [
        [abs(row.get(f"{column}_{end}", row[column]) - row[column]) for row in rows.values()]
        for end in _RANGE
    ]
    look = {"fmt": "o", "capsize": 3, "elinewidth": 1} | style
    axes.errorbar(middle, range(len(rows)), xerr=bars if any(map(any, bars)) else None, **look)
    axes.set_yticks(range(len(rows)), [*rows], parse_math=False)
    axes.set_ylim(len(rows) - 0.5, -0.5)
    tidy(axes)


def tidy(axes: Any) -> None:
    axes.grid(alpha=0.25)
    axes.set_axisbelow(True)
    axes.spines[["top", "right"]].set_visible(False)


def log_axis(axes: Any, name: str, values: Sequence[float] = ()) -> None:
    """Make the axis "x" or "y" logarithmic, with a few plain labels: at `values`, if they fit."""
    from matplotlib import ticker

    getattr(axes, f"set_{name}scale")("log", nonpositive="mask")
    axes.autoscale_view()
    axis = getattr(axes, f"{name}axis")
    low, high = sorted(axis.get_view_interval())
    axis.set_minor_formatter(ticker.NullFormatter())
    if _fit_as_ticks([math.log(value) for value in values if value > 0]):
        axis.set_major_locator(ticker.FixedLocator(values))
        axis.set_minor_locator(ticker.NullLocator())
    elif high < 6 * low:
        axis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 5, 10]))
        axis.set_minor_locator(ticker.NullLocator())
    elif high < 1000 * low:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high < 60 * low else (1, 3)))
    elif low < 1e-4 or high > 1e6:
        return
    axis.set_major_formatter(lambda value, _: _tick(value, is_plain=low >= 1e-4 and high <= 1e6))


def _tick(value: float, is_plain: bool) -> str:
    if is_plain or not value:
        return f"{value:,.10g}"
    digits, power = f"{value:.3e}".split("e")
    factor = "" if float(digits) == 1 else rf"{float(digits):g}{{\times}}"
    return f"${factor}10^{{{int(power)}}}$"


def _fit_as_ticks(places: list[float]) -> bool:
    gaps = [after - before for before, after in pairwise(sorted(places))]
    return bool(places) and all(gap * _MOST_TICKS >= sum(gaps) for gap in gaps)


def _mark_axis(axes: Any, name: str, column: "pd.Series", is_log: bool) -> None:
    """Along x, a few round settings get a tick each. Counts get only whole ticks."""
    if column.dtype == object and any(isinstance(value, str) for value in column):
        return
    values = sorted(column.astype(float).unique())
    is_whole = all(value.is_integer() for value in values)
    are_settings = name == "x" and (is_whole or all(float(f"{v:.2g}") == v for v in values))
    if is_log and values[-1] > 0:
        log_axis(axes, name, values if are_settings else ())
    elif are_settings and _fit_as_ticks(values):
        axes.set_xticks(values, [_tick(value, is_plain=True) for value in values])
    else:
        axes.locator_params(name, nbins=6, integer=is_whole, steps=[1, 2, 5, 10])
        axes.ticklabel_format(axis=name, useOffset=False)


def _words(column: str) -> str:
    return column.replace("_", " ")


def _split(rows: "pd.DataFrame", column: str | None) -> dict[str, Any]:
    if column is None:
        return {"": rows}
    groups = rows.groupby(column, sort=False, dropna=False)
    return {
        f"{value:,.10g}" if isinstance(value, float) else str(value): part for value, part in groups
    }
