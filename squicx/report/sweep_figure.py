"""A sweep's figure, laid out from its swept keys.

The key of numbers with the most values runs along x. Up to two others set the lines' colour and
marker, and any more give rows of panels. Each leading measure has a column.
"""

import math
from collections.abc import Mapping, Sequence
from itertools import accumulate, count, cycle
from string import ascii_lowercase
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from squicx.report.aggregate import SEEDS, Aggregate, Entry, Group, title_of
from squicx.report.colours import CATEGORIES, INK, NEGATIVE, POSITIVE
from squicx.report.words import clipped

_COLOURS = (POSITIVE, NEGATIVE, *CATEGORIES[1:])
_STYLES = (("o", "-"), ("s", "--"), ("^", ":"), ("D", "-."))
# In inches. Three panels fill the width of a page, with text at its printed size.
_PANEL_WIDTH, _PANEL_HEIGHT = 2.4, 2.2
_MOST_LINES, _MOST_ROWS, _MOST_TICKS = 8, 8, 6
# Values whose ends are this far apart get a logarithmic axis.
_LOG_RATIO_X, _LOG_RATIO_Y = 4, 20
_LOOK: dict[Any, Any] = {
    "font.size": 8,
    "axes.titlesize": 8.5,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.grid.axis": "y",
    "grid.color": "#e2e6eb",
    "legend.frameon": False,
    # Users' text stays text.
    "text.parse_math": False,
    "text.usetex": False,
}


def grid_figure(aggregate: Aggregate) -> tuple[Figure, str] | None:
    """The figure and its caption, or None if there is nothing to draw."""
    groups, measures = [group for group in aggregate.groups if group.runs], aggregate.leading
    if not (groups and measures):
        return None
    values = {key: [*dict.fromkeys(g.labels[key] for g in groups)] for key in aggregate.keys}
    varying = [key for key in values if len(values[key]) > 1] or aggregate.keys[:1]
    x = max(varying, key=lambda k: (_numbers(values[k]) is not None, len(values[k])), default="")
    by, apart = _line_keys([key for key in varying if key != x], values)
    panels = [*dict.fromkeys(tuple(group.labels[key] for key in apart) for group in groups)]
    with rc_context(_LOOK):
        figure, axes = _panels(min(len(panels), _MOST_ROWS), len(measures))
        letters, handles = _letters(), dict[str, Line2D]()
        for row, panel in zip(axes, panels, strict=False):
            inside = [g for g in groups if tuple(g.labels[key] for key in apart) == panel]
            where = "".join(f"\n{key} = {_short(v)}" for key, v in zip(apart, panel, strict=True))
            for ax, measure in zip(row, measures, strict=True):
                handles |= _lines(ax, inside, measure, x, by, values)
                ax.set(xlabel=title_of(x), ylabel=title_of(measure))
                ax.set_title(f"({next(letters)}) {_heading(measure)}{where}")
        if by:
            columns = min(len(handles), 4 if max(map(len, handles)) < 22 else 2)
            title = ", ".join([title_of(by[0]), *(title_of(key).lower() for key in by[1:])])
            figure.legend(
                [*handles.values()],
                [*handles],
                loc="outside upper center",
                ncols=columns,
                title=title,
                handlelength=3,
            )
    sentences = (
        ["Means over seeds, with bars of one standard error."] if aggregate.has_repeats else []
    )
    if any(group.fell_short for group in groups):
        sentences.append("At a hollow point, some runs fell short.")
    if len(panels) > _MOST_ROWS:
        sentences.append(f"These are the first {_MOST_ROWS} of {len(panels)} rows of panels.")
    return figure, " ".join(sentences)


def search_figure(
    entries: Sequence[Entry], scores: Mapping[int, float], objective: str, best: int
) -> tuple[Figure, str]:
    """The objective by trial, and against each key that was searched."""
    trials = [entry for entry in entries if entry.number in scores]
    numbers, found = [each.number for each in trials], [scores[each.number] for each in trials]
    keys = [*dict.fromkeys(key for trial in trials for key in trial.swept)]
    width = min(3, 1 + len(keys))
    with rc_context(_LOOK):
        figure, grid = _panels(math.ceil((1 + len(keys)) / width), width)
        axes, letters = [*grid.flat], _letters()
        better = max if scores[best] == max(found) else min
        axes[0].step(numbers, [*accumulate(found, better)], where="post", color=INK, linewidth=1)
        for ax, key in zip(axes, ["trial", *keys], strict=False):
            texts = [str(t.number) if ax is axes[0] else t.swept.get(key, "") for t in trials]
            place = _x_axis(ax, [*dict.fromkeys(texts)], may_be_log=ax is not axes[0])
            for trial, text, value in zip(trials, texts, found, strict=True):
                colour = NEGATIVE if trial.number == best else POSITIVE
                face = colour if trial.status == "done" else "white"
                top = 3 if trial.number == best else 2
                ax.plot(place[text], value, "o", ms=4, color=colour, mfc=face, zorder=top)
            _y_axis(ax, found)
            ax.set(xlabel=title_of(key), ylabel=title_of(objective))
            ax.set_title(f"({next(letters)}) By {title_of(key).lower()}")
        for ax in axes[1 + len(keys) :]:
            ax.remove()
    caption = "Each point is a trial, and the red one is the best. The line is the best so far."
    is_short = any(trial.status != "done" for trial in trials)
    return figure, f"{caption} A hollow point fell short." if is_short else caption


def _panels(rows: int, columns: int) -> tuple[Figure, Any]:
    size = _PANEL_WIDTH * columns, _PANEL_HEIGHT * rows + 0.3
    figure = Figure(figsize=size, layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def _letters() -> Any:
    return (letter * times for times in count(1) for letter in ascii_lowercase)


def _heading(measure: str) -> str:
    return title_of(measure).removesuffix(" (s)")


def _line_keys(keys: list[str], values: dict[str, list[str]]) -> tuple[list[str], list[str]]:
    by: list[str] = []
    for key in keys:
        lines = math.prod(len(values[each]) for each in (*by, key))
        is_first = not by and lines <= len(_COLOURS)
        if is_first or (len(by) == 1 and lines <= _MOST_LINES and len(values[key]) <= len(_STYLES)):
            by.append(key)
    return by, [key for key in keys if key not in by]


def _lines(
    ax: Axes, groups: list[Group], measure: str, x: str, by: list[str], values: dict[str, list[str]]
) -> dict[str, Line2D]:
    texts = values.get(x, [""])
    place, is_numeric = _x_axis(ax, texts), _numbers(texts) is not None
    lines = [*dict.fromkeys(tuple(group.labels[key] for key in by) for group in groups)]
    handles = {}
    for order, line in enumerate(lines):
        ranks = [values[key].index(text) for key, text in zip(by, line, strict=True)] or [0]
        marker, dashes = next(s for k, s in enumerate(cycle(_STYLES)) if k == ranks[-1])
        look: dict[str, Any] = {"color": _COLOURS[ranks[0]], "marker": marker, "markersize": 3.5}
        look |= {"linestyle": dashes if is_numeric and x not in SEEDS else "none", "linewidth": 1.1}
        points = [g for g in groups if tuple(g.labels[key] for key in by) == line]
        points = [g for g in points if math.isfinite(g.estimates[measure].mean)]
        points.sort(key=lambda group: place[group.labels.get(x, "")])
        xs = np.array([place[group.labels.get(x, "")] for group in points], float)
        xs = _dodged(ax, xs, order - (len(lines) - 1) / 2, [*place.values()], is_numeric)
        means, errors = np.reshape([group.estimates[measure] for group in points], (-1, 2)).T
        ax.errorbar(
            xs,
            means,
            np.nan_to_num(errors) if np.isfinite(errors).any() else None,
            capsize=2,
            elinewidth=0.8,
            **look,
        )
        short = np.array([bool(group.fell_short) for group in points], bool)
        hollow: dict[str, Any] = look | {"linestyle": "none", "mfc": "white", "zorder": 3}
        ax.plot(xs[short], means[short], **hollow)
        handles[", ".join(map(_short, line))] = Line2D([], [], **look)
    _y_axis(ax, [group.estimates[measure].mean for group in groups])
    return handles


def _dodged(ax: Axes, xs: Any, steps: float, places: list[float], is_numeric: bool) -> Any:
    """Lines of equal values would hide each other, so each stands a little to one side."""
    if not is_numeric:
        return xs + 0.09 * steps
    if ax.get_xscale() == "log":
        return xs * (max(places) / min(places)) ** (0.02 * steps)
    return xs + 0.02 * steps * (max(places) - min(places))


def _x_axis(ax: Axes, texts: list[str], may_be_log: bool = True) -> dict[str, float]:
    """Sets the scale and the ticks, and returns where each value stands."""
    if (numbers := _numbers(texts)) is None:
        names = [_short(text) for text in texts]
        slant: dict[str, Any] = {"rotation": 35, "ha": "right", "rotation_mode": "anchor"}
        ax.set_xticks(range(len(texts)), names, **(slant if sum(map(len, names)) > 20 else {}))
        ax.set_xlim(-0.5, len(texts) - 0.5)
        return {text: float(k) for k, text in enumerate(texts)}
    ordered = np.unique(numbers)
    is_log = may_be_log and ordered[0] > 0 and ordered[-1] >= _LOG_RATIO_X * ordered[0]
    is_log = is_log and _evenness(np.log(ordered)) > _evenness(ordered)
    if is_log:
        _logarithmic(ax, "x", ordered[-1] / ordered[0])
    else:
        ax.xaxis.set_major_locator(MaxNLocator(5, integer=bool((ordered % 1 == 0).all())))
    if len(ordered) <= _MOST_TICKS and _evenness(np.log(ordered) if is_log else ordered) > -0.2:
        labels = [_tick(value) for value in ordered]
        if sum(map(len, labels)) <= 24:
            ax.set_xticks(ordered, labels)
            ax.set_xticks([], minor=True)
    return dict(zip(texts, numbers, strict=True))


def _y_axis(ax: Axes, values: Sequence[float]) -> None:
    finite = [value for value in values if math.isfinite(value)]
    if finite and min(finite) > 0 and max(finite) >= _LOG_RATIO_Y * min(finite):
        _logarithmic(ax, "y", max(finite) / min(finite))
    else:
        ax.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
        ax.ticklabel_format(axis="y", useOffset=False, scilimits=(-4, 7))


def _logarithmic(ax: Axes, name: str, ratio: float) -> None:
    ax.set(**{f"{name}scale": "log"})
    axis = ax.xaxis if name == "x" else ax.yaxis
    steps = (1, 2, 5) if ratio < 30 else (1, 3) if ratio < 300 else (1,)
    axis.set_major_locator(LogLocator(subs=steps, numticks=6))
    axis.set_major_formatter(FuncFormatter(lambda value, _: _tick(value)))
    axis.set_minor_formatter(NullFormatter())


def _evenness(ordered: Any) -> float:
    """Zero for equal steps, and the more negative the more they differ."""
    if len(ordered) < 3:
        return 0.0
    spread = (ordered - ordered[0]) / (ordered[-1] - ordered[0])
    return -float(np.abs(spread - np.linspace(0, 1, len(ordered))).max())


def _tick(value: float) -> str:
    if 0 < abs(value) < 1e-3:
        return np.format_float_scientific(value, precision=3, trim="-", exp_digits=1)
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e7 else f"{value + 0:.6g}"


def _numbers(texts: list[str]) -> list[float] | None:
    try:
        numbers = [float(text) for text in texts]
    except ValueError:
        return None
    return numbers if all(map(math.isfinite, numbers)) else None


def _short(text: str) -> str:
    """Long names, such as paths and targets, differ at their ends."""
    return clipped(text[::-1], 24)[::-1]
