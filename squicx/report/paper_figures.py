"""The figures that go with a network in a paper: its centralities, and its edges' intervals."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from squicx import arguments
from squicx.errors import InputError
from squicx.fit import Fit
from squicx.report.colours import CATEGORIES, INK, MUTED, NEGATIVE, POSITIVE, UNGROUPED
from squicx.report.figures import edge_labels, new_axes, short_names

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_USUAL_MEASURES = ("strength", "expected_influence", "closeness", "betweenness")
_MEASURES = (*_USUAL_MEASURES, "degree", "predictability", "bridge_strength")
_COLOURS, _MARKERS = (POSITIVE, NEGATIVE, *CATEGORIES[1:]), "osD^v"
_INCHES_PER_ROW, _MOST_NAMED_EDGES = 0.2, 50


def plot_centrality(
    fit: Fit | Mapping[Any, Fit],
    ax: Any = None,
    *,
    measures: Sequence[str] | str | None = None,
    standardize: bool = False,
    sort: bool = True,
    top: int = 40,
    communities: Any = None,
) -> "Axes":
    """Columns of `fit.nodes()` in panels side by side, with a row for each variable.

    Args:
        fit: A fit, or several by their labels, which are drawn together.
        ax: Axes for each measure. The first are returned.
        measures: By default strength, expected influence, closeness and betweenness, or as many
            of them as there are axes.
        standardize: Show z-scores. They make small differences look large.
        sort: Order the variables by the first measure, and not as in the data.
        top: The most variables to show: those highest in the first measure.
        communities: As for `Fit.nodes`, for the bridge strength.
    """
    import pandas as pd

    arguments.whole_number("top", top, 1)
    panels = None if ax is None else [*np.ravel(np.array(ax, object))]
    measures = _checked_measures(measures, panels)
    fits = fit if isinstance(fit, Mapping) else {"": getattr(fit, "fit", fit)}
    if not fits or not all(isinstance(each, Fit) for each in fits.values()):
        raise InputError("plot_centrality takes a fit, or several as a mapping by their labels.")
    nodes = {str(label): each.nodes(communities) for label, each in fits.items()}
    tables = {label: each.set_index("name")[measures] for label, each in nodes.items()}
    if arguments.flag("standardize", standardize):
        tables = {key: (t - t.mean()) / t.std().where(t.std() > 0, 1) for key, t in tables.items()}
    first = pd.concat([table[measures[0]] for table in tables.values()], axis=1).mean(axis=1)
    names = first.sort_values(ascending=False, kind="stable").index[:top]
    names = names if arguments.flag("sort", sort) else first.index[first.index.isin(names)]
    if panels is None:
        size = 1.4 + 1.9 * len(measures), 1.3 + _INCHES_PER_ROW * len(names)
        panels = [*np.ravel(new_axes(None, size, ncols=len(measures)))]
    for panel, measure in zip(panels, measures, strict=True):
        _draw_profiles(panel, {key: t[measure].reindex(names) for key, t in tables.items()})
        title = measure.replace("_", " ")
        for caveat in ("estimated", "left_out"):
            if any(measure in each.attrs[caveat] for each in nodes.values()):
                title += f"\n({caveat.replace('_', ' ')})"
        panel.set_xlabel(f"{title} (z)" if standardize else title)
    panels[0].figure.align_xlabels(panels)
    panels[0].set_yticks(range(len(names)), short_names(names), parse_math=False)
    if len(names) < len(first):
        panels[0].set_ylabel(f"the highest {len(names):,} of {len(first):,} variables")
    if isinstance(fit, Mapping):
        place = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}
        for text in panels[-1].legend(panels[-1].lines, [*tables], **place).get_texts():
            text.set_parse_math(False)
    return panels[0]


def _checked_measures(measures: Sequence[str] | str | None, panels: list[Any] | None) -> list[str]:
    if measures is None:
        measures = _USUAL_MEASURES[: None if panels is None else len(panels)]
    measures = [measures] if isinstance(measures, str) else [*dict.fromkeys(measures)]
    for measure in measures or [""]:
        arguments.choice("Each of measures", measure, _MEASURES)
    if panels is not None and len(panels) != len(measures):
        raise InputError(
            f"ax must have axes for each of {len(measures)} measures, not {len(panels)}."
        )
    return measures


def _draw_profiles(ax: "Axes", profiles: Mapping[str, "pd.Series"]) -> None:
    for k, values in enumerate(profiles.values()):
        colour, marker = _COLOURS[k % len(_COLOURS)], _MARKERS[k % len(_MARKERS)]
        ax.plot(values.to_numpy(float), range(len(values)), color=colour, marker=marker, ms=4, lw=1)
    ax.set_yticks(range(len(values)), [])
    ax.set_ylim(len(values) - 0.4, -0.6)
    ax.locator_params(axis="x", nbins=3)
    # Small numbers, as closeness has, are too long to stand side by side.
    ax.tick_params(axis="x", labelsize=8, labelrotation=30 if max(ax.get_xlim()) < 0.05 else 0)
    ax.grid(axis="y", color=UNGROUPED, lw=0.4, alpha=0.6)
    ax.tick_params(axis="y", length=0)
    ax.spines[["top", "right"]].set_visible(False)


def plot_intervals(
    edges: Any, ax: "Axes | None" = None, *, fit: Fit | None = None, top: int = 500
) -> "Axes":
    """Each pair's partial correlation within its interval, from the highest to the lowest.

    Args:
        edges: The table of `squicx.bootstrap` or `squicx.edge_tests`, or a fit that the command
            saved with their columns.
        fit: The fit whose weights to mark. The bootstrap's table has none of its own.
        top: The most pairs to show, the strongest. Up to 50 are named.
    """
    arguments.whole_number("top", top, 1)
    table = _intervals(edges, fit)
    middle = (table["lower"] + table["upper"]) / 2
    table = table.assign(middle=middle, key=table["estimate"].fillna(middle))
    strongest = np.lexsort((-table["middle"].abs(), -table["key"].abs()))[:top]
    shown = table.iloc[strongest].sort_values(["key", "middle"], ascending=False, kind="stable")
    count, rows = len(shown), np.arange(len(shown))
    is_named = count <= _MOST_NAMED_EDGES
    ax = new_axes(ax, (6.5, 1.3 + _INCHES_PER_ROW * count if is_named else 7))
    ax.axvline(0, color=MUTED, lw=0.6)
    level = getattr(edges, "attrs", {}).get("level")
    label = f"{100 * level:g}% interval" if level else "interval"
    width = 3 if is_named else min(max(72 * ax.bbox.height / ax.figure.dpi / count, 0.5), 3)
    ax.hlines(rows, shown["lower"], shown["upper"], color=UNGROUPED, lw=width, label=label)
    for has_sign, colour, label in (
        (shown["estimate"] > 0, POSITIVE, "positive edge"),
        (shown["estimate"] == 0, INK, "no edge"),
        (shown["estimate"] < 0, NEGATIVE, "negative edge"),
    ):
        if has_sign.any():
            style: dict[str, Any] = {"color": colour, "ms": 4.5 if is_named else 2, "label": label}
            ax.plot(shown["estimate"][has_sign], rows[has_sign], "o", **style)
    names = edge_labels(shown["source"], shown["target"]) if is_named else []
    ax.set_yticks(range(len(names)), names, parse_math=False)
    ax.set(xlabel="partial correlation", ylim=(max(count, 1) * 1.01 - 0.4, -0.6 - 0.01 * count))
    if count < len(table):
        ax.set_ylabel(f"the strongest {count:,} of {len(table):,} pairs")
    elif not is_named:
        ax.set_ylabel(f"{count:,} pairs")
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False, loc="lower right")
    return ax


def _intervals(edges: Any, fit: Fit | None) -> "pd.DataFrame":
    """The table with an `estimate`, which is NaN if none is known."""
    table = edges.edges() if isinstance(edges, Fit) else edges
    if not {"source", "target", "lower", "upper"} <= {*getattr(table, "columns", ())}:
        raise InputError(
            "These edges have no intervals. Pass the table of squicx.bootstrap or edge_tests, as "
            "in plot_intervals(squicx.bootstrap(data, fit), fit=fit)."
        )
    if fit is None:
        # A test's interval is around its own estimate, and not around the refit's.
        own = table.get("tested_partial_correlation", table.get("partial_correlation", np.nan))
        return table.assign(estimate=own)
    if not isinstance(fit, Fit):
        raise InputError(f"fit must be a fit, such as choice.fit, not a {type(fit).__name__}.")
    numbers = {name: k for k, name in enumerate(fit.names)}
    try:
        rows, cols = ([numbers[str(name)] for name in table[end]] for end in ("source", "target"))
    except KeyError as name:
        raise InputError(f"The table names {name}, which is not a variable of the fit.") from None
    return table.assign(estimate=fit.partial_correlations()[rows, cols] if rows else 0.0)
