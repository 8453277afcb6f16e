"""The report's figures on matplotlib axes. Each takes `ax`, or makes a figure, and returns it."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from squicx.arguments import whole_number
from squicx.comparison import Comparison
from squicx.errors import InputError
from squicx.fit import EdgeList, Fit
from squicx.joint_fit import JointChoice, JointFit
from squicx.protocol.types import Array
from squicx.report import charts
from squicx.report.colours import INK, MUTED, NEGATIVE, POSITIVE, UNGROUPED
from squicx.report.names import shortened

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from squicx.report.network import Network

_LABEL_WIDTH = 28


def plot_network(
    fit: Fit,
    ax: "Axes | None" = None,
    *,
    groups: Any = None,
    labels: int = 40,
    max_nodes: int = 600,
    layout: Any = None,
    colours: Mapping[Any, Any] | None = None,
) -> "Axes":
    """The graph, with positive edges in blue and negative ones in red.

    Args:
        groups: Labels to colour the nodes by, in the variables' order or as a mapping by name.
            The same labels get the same colours in every figure, and a mapping may name more
            variables than the fit has. Without them, the colours are communities.
        labels: The most names to write. Hubs come first, and names that would overlap are left out.
        max_nodes: Of a larger graph, the hubs' neighbourhoods are drawn, and a caption says so.
        layout: Where the nodes go: x and y by name, as from `network_layout`, a p x 2 array,
            "circle", or the axes of an earlier picture. It is centred and scaled to fit.
        colours: matplotlib colours for some or all of the groups, by label.

    Returns:
        The axes. Their `layout` has each drawn variable's x and y by name.
    """
    from squicx.graph.communities import group_labels
    from squicx.report.network import drawn_network
    from squicx.report.placing import checked_layout, layout_of, placed_network

    fit = _one_fit(fit)
    whole_number("labels", labels, 0)
    whole_number("max_nodes", max_nodes, 2)
    own_groups, caption = group_labels(groups, fit.names), ""
    legend = _legend(groups, own_groups or [], colours or {})
    if layout is None:
        network = drawn_network(EdgeList.of(fit.precision), len(fit.names), max_nodes)
        extent = network.points
    else:
        layout = checked_layout(layout, fit.names, own_groups)
        network, caption = placed_network(fit, layout, max_nodes)
        extent = np.array([*layout.values()])
    ax = new_axes(ax, (9, 6.4))
    fills = network.community_colours()
    if own_groups:
        drawn = [own_groups[k] for k in network.variables]
        fills = [legend.get(label, UNGROUPED) for label in drawn]
        _draw_legend(ax, {label: legend[label] for label in legend.keys() & drawn})
    reach = np.abs(extent).max(axis=0, initial=0.5) + 0.12
    ax.set(xlim=(-reach[0], reach[0]), ylim=(-reach[1], reach[1]), aspect="equal")
    ax.set_axis_off()
    ax.apply_aspect()
    _draw_graph(ax, network, fills)
    _draw_names(ax, network, fit.names, labels)
    if len(network.variables) < len(fit.names) or len(network.edges.rows) < fit.n_edges:
        caption = caption or network.caption.replace(", taken", ",\ntaken")
        ax.text(0.5, 0, caption, transform=ax.transAxes, ha="center", va="top", size=8, color=MUTED)
    vars(ax)["layout"] = layout or layout_of(network, fit.names)
    return ax


def network_layout(*fits: Fit, max_nodes: int = 600) -> dict[str, tuple[float, float]]:
    """Each drawn variable's x and y, by name, for `plot_network(fit, layout=...)`.

    Several fits get one layout, that of their mean absolute partial correlations.
    """
    from squicx.report.placing import shared_layout

    return shared_layout(
        tuple(getattr(fit, "fit", fit) for fit in fits), whole_number("max_nodes", max_nodes, 2)
    )


def _legend(groups: Any, labels: list[str], colours: Mapping[Any, Any]) -> dict[str, Any]:
    """Every label counts, drawn or not, so that the graph has no say in the colours."""
    from matplotlib.colors import is_color_like

    from squicx.report.network import group_colours

    if not isinstance(colours, Mapping) or (colours and not labels):
        raise InputError("colours must map the labels of groups to colours, and so needs groups.")
    for label, colour in colours.items():
        if not is_color_like(colour):
            raise InputError(f"The colour of {label!r} is {colour!r}, which matplotlib cannot use.")
    labels = [str(label) for _, label in groups.items()] if hasattr(groups, "items") else labels
    return group_colours(labels) | {str(label): colour for label, colour in colours.items()}


def plot_edges(fit: Fit, ax: "Axes | None" = None, *, top: int = 20) -> "Axes":
    """The partial correlations of the `top` strongest edges."""
    fit = _one_fit(fit)
    whole_number("top", top, 1)
    edges = EdgeList.of(fit.precision).take(slice(top))
    pairs = edge_labels([fit.names[k] for k in edges.rows], [fit.names[k] for k in edges.cols])
    return _draw_bars(ax, pairs, edges.partial_correlation, "partial correlation")


def plot_hubs(fit: Fit, ax: "Axes | None" = None, *, top: int = 20) -> "Axes":
    """The `top` variables with the most edges."""
    from squicx.report.network import hubs

    fit = _one_fit(fit)
    whole_number("top", top, 1)
    edges, size = EdgeList.of(fit.precision), len(fit.names)
    largest = hubs(edges, size)[:top]
    names = short_names(fit.names[k] for k in largest)
    ax = _draw_bars(ax, names, edges.degrees(size)[largest], "edges")
    ax.locator_params(axis="x", integer=True)
    return ax


def plot_sparsity(fit: Fit, ax: "Axes | None" = None) -> "Axes":
    """The precision matrix's nonzero entries, coloured by the sign of the partial correlation."""
    fit = _one_fit(fit)
    size = len(fit.names)
    image, width = charts.sparsity_image(EdgeList.of(fit.precision), size)
    ax = new_axes(ax, (5.5, 5.5))
    end = len(image) * width - 0.5
    ax.imshow(image, extent=(-0.5, end, end, -0.5))
    if size <= 30:
        names = short_names(fit.names)
        ax.set_xticks(range(size), names, rotation=90, parse_math=False)
        ax.set_yticks(range(size), names, parse_math=False)
    else:
        ax.set(xlabel="variable", ylabel="variable")
    return ax


def plot_convergence(fit: Fit, ax: "Axes | None" = None) -> "Axes":
    """`kkt` at each iteration that measured it, and the tolerance."""
    fit = _one_fit(fit)
    return _draw_curve(ax, charts.convergence_curve(fit))


def plot_selection(choice: Any, ax: "Axes | None" = None) -> "Axes":
    """The score of each penalty that `squicx.select` tried, and the one that it chose."""
    if isinstance(choice, Fit | JointFit | JointChoice):
        raise InputError(
            "plot_selection takes the result of squicx.select. A joint fit's search has two "
            "penalties: see its choice.alphas, choice.betas and choice.scores."
        )
    return _draw_curve(ax, charts.selection_curve(charts.selection_record(choice)))


def _one_fit(given: Any) -> Fit:
    """A choice stands for its fit."""
    if isinstance(fit := getattr(given, "fit", given), Fit):
        return fit
    advice = ""
    if isinstance(given, JointFit):
        advice = (
            f" Give one group's, such as joint[{next(iter(given))!r}]. "
            "network_layout(*joint.values()) gives all of them one layout."
        )
    elif isinstance(given, Comparison):
        advice = " Give its first or its second."
    raise InputError(f"This figure shows one fit, not a {type(given).__name__}.{advice}")


def short_names(names: Iterable[Any]) -> list[str]:
    """Labels that tell the names apart, however long an opening they share."""
    texts = [*map(str, names)]
    distinct = [*dict.fromkeys(texts)]
    short = dict(zip(distinct, shortened(distinct, _LABEL_WIDTH), strict=True))
    return [short[text] for text in texts]


def edge_labels(sources: Sequence[Any], targets: Sequence[Any]) -> list[str]:
    ends = short_names([*sources, *targets])
    return [f"{a} \N{EN DASH} {b}" for a, b in zip(ends, ends[len(sources) :], strict=False)]


def new_axes(ax: "Axes | None", size: tuple[float, float], ncols: int = 1) -> Any:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(1, ncols, figsize=size, layout="constrained")[1]


def _draw_graph(ax: "Axes", network: "Network", colours: list[str]) -> None:
    from matplotlib.collections import LineCollection, PatchCollection
    from matplotlib.colors import to_rgba_array
    from matplotlib.patches import Circle

    # The strongest edges are drawn last, and all lines are thinner on small axes.
    edges = network.edges.take(slice(None, None, -1))
    scale = min(ax.bbox.height / ax.figure.dpi / 5, 1)
    if edges.rows.size:
        signs = np.where(edges.partial_correlation > 0, POSITIVE, NEGATIVE).tolist()
        lines = LineCollection(
            list(network.points[np.column_stack([edges.rows, edges.cols])]),
            colors=to_rgba_array(signs, network.edge_opacities()[::-1]),
            linewidths=scale * network.edge_widths()[::-1],
            zorder=1,
        )
        ax.add_collection(lines, autolim=False)
    discs = [Circle(xy, 2 * size) for xy, size in zip(network.points, network.sizes, strict=True)]
    nodes = PatchCollection(
        discs, facecolors=colours, edgecolors="white", linewidths=0.6 * scale, zorder=2
    )
    ax.add_collection(nodes, autolim=False)


def _draw_names(ax: "Axes", network: "Network", names: Sequence[str], limit: int) -> None:
    from matplotlib.patheffects import withStroke
    from matplotlib.transforms import Bbox

    style: dict[str, Any] = {"ha": "center", "color": INK, "parse_math": False}
    style["size"] = 10 if len(network.variables) <= 30 else 7.5
    style["path_effects"] = [withStroke(linewidth=2.2, foreground="white")]
    taken: list[Bbox] = []
    labels = short_names(names[k] for k in network.variables)
    for node in _naming_order(network.community):
        if len(taken) == limit:
            break
        (x, y), name = network.points[node], labels[node]
        for side, anchor in ((1, "bottom"), (-1, "top")):
            text = ax.text(
                x, y + side * (2 * network.sizes[node] + 0.005), name, va=anchor, **style
            )
            if not (box := text.get_window_extent().padded(2)).count_overlaps(taken):
                taken.append(box)
                break
            text.remove()


def _naming_order(community: Array) -> Array:
    """Hubs first, with each community getting its share of the names."""
    share = np.empty(len(community))
    for number in np.unique(community):
        members = community == number
        share[members] = np.arange(0.5, members.sum()) / members.sum()
    return np.argsort(share, kind="stable")


def _draw_legend(ax: "Axes", legend: dict[str, str]) -> None:
    from matplotlib.lines import Line2D

    labels = sorted(legend)
    dots = [Line2D([], [], marker="o", linestyle="", color=legend[label]) for label in labels]
    box = ax.legend(dots, labels, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    for text in box.get_texts():
        text.set(parse_math=False, size=8)


def _draw_bars(ax: "Axes | None", names: list[str], values: Array, label: str) -> "Axes":
    ax = new_axes(ax, (6.5, 1.2 + 0.24 * len(names)))
    ax.barh(range(len(names)), values, color=[POSITIVE if v > 0 else NEGATIVE for v in values])
    ax.set_yticks(range(len(names)), names, parse_math=False)
    ax.set(xlabel=label, ylim=(max(len(names), 1) - 0.4, -0.6))
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _draw_curve(ax: "Axes | None", curve: charts.Curve) -> "Axes":
    ax = new_axes(ax, (6, 4))
    ax.plot(curve.x, curve.y, color=POSITIVE, marker="o" if len(curve.x) <= 60 else "", ms=4)
    rule: dict[str, Any] = {"color": MUTED, "linestyle": "--", "lw": 1, "label": curve.rule_label}
    if curve.rule_x is not None:
        ax.axvline(curve.rule_x, **rule)
    if curve.rule_y is not None:
        ax.axhline(curve.rule_y, **rule)
    ax.set(xlabel=curve.x_label, xscale="log" if curve.log_x else "linear")
    ax.set(ylabel=curve.y_label, yscale="log" if curve.log_y else "linear")
    if curve.whole_x:
        ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False)
    return ax
