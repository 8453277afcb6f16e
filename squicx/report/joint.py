"""A joint fit's report.html, and its text."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from squicx.joint_fit import JointFit
from squicx.methods.base import FitTable
from squicx.problem.penalty import penalty_level
from squicx.problem.samples import listed
from squicx.protocol.types import Array
from squicx.report import tables, words
from squicx.report.names import shortened, with_symbols
from squicx.report.page import python_call
from squicx.report.panels import Panels
from squicx.report.render import render
from squicx.report.words import clipped, counted
from squicx.runtime.status import Status

_MOST_PANELS, _TABLE_ROWS, _NAME_WIDTH = 24, 300, 60
_FAVOURS = {
    "group": "the same edges in all groups",
    "fused": "the same values in all groups",
    "ordered": "the same values in neighbouring groups",
}
# The first screen has these, in its own words.
_SAID = ("data", "data_name", "warnings", "notes", "groups", "selection", "command")


def joint_text(joint: JointFit) -> str:
    facts, shared = words.fit_facts(joint.worst), _shared(joint)
    edges = (f"{group}: {fit.n_edges:,}" for group, fit in joint.items())
    lines = [
        ("alpha", facts["alpha"]),
        ("beta", f"{joint.beta:.4g}, {joint.penalty}"),
        ("edges", f"{joint.n_edges:,} in any group, {shared:,} in all ({listed(edges, 8)})"),
        *((label, facts[label]) for label in ("status", "solver")),
        *([("search", shortfall)] if (shortfall := _search_shortfall(joint)) else []),
        *(("note", note) for note in joint.notes),
        *(("warning", doubt) for doubt in joint.warnings),
    ]
    body = "".join(f"\n  {label:<7} {text}" for label, text in lines)
    return f"Joint graphical lasso fit of {_size_text(joint)}{body}"


def joint_page(joint: JointFit, facts: Mapping[str, Any], annotations: Mapping[str, Array]) -> str:
    names, choice = with_symbols(joint.names, annotations), joint.choice
    titles = shortened([*map(str, joint)], _NAME_WIDTH)
    data_name, shared = facts.get("data_name"), _shared(joint)
    tiles = {"variables": len(names), "groups": len(joint), "shared edges": shared}
    tiles["edges that some lack"] = joint.n_edges - shared
    given = "They were given, and not chosen by a criterion."
    return render(
        "joint.html",
        joint=joint,
        title=f"Joint networks of {clipped(data_name, 120) if data_name else _size_text(joint)}",
        shortfall=_search_shortfall(joint),
        verdict=words.verdict(joint.worst),
        fitted=_what_was_fitted(joint),
        origins={
            "Data": " ".join(filter(None, [data_name and f"{data_name}.", facts.get("data")]))
            or f"{listed(clipped(name, 40) for name in names)}.",
            "Penalties": f"Chosen from the data: {choice.reason}" if choice else given,
        },
        tiles=tiles | {"alpha": penalty_level(joint.alpha), "beta": joint.beta},
        groups=_group_rows(joint, titles),
        tables=[tables.shaded_table(table) for table in _edge_tables(joint, names, titles)],
        facts={key: value for key, value in facts.items() if key not in _SAID},
        command=facts.get("command"),
        call=python_call(joint.worst).removesuffix("[group]"),
        **_pictures(joint, names, titles),
    )


def _search_shortfall(joint: JointFit) -> str:
    if joint.choice is None or joint.choice.status == "finished":
        return ""
    return f"The search for the penalties {Status(joint.choice.status).cause}."


def _shared(joint: JointFit) -> int:
    return int(np.count_nonzero(joint.union.kinds != "presence"))


def _size_text(joint: JointFit) -> str:
    return f"{counted(len(joint.names), 'variable')} in {counted(len(joint), 'group')}"


def _what_was_fitted(joint: JointFit) -> str:
    scale = "each group's correlation scale" if joint.worst.standardize else "the data's own units"
    text = (
        f"The joint graphical lasso was fitted to {_size_text(joint)}, with alpha "
        f"{words.penalty_text(joint.alpha)} and beta {joint.beta:.4g} on {scale}. Its "
        f"{joint.penalty} penalty favours {_FAVOURS[joint.penalty]}. "
    )
    if not joint.n_edges:
        return text + "It found no edges."
    return text + (
        "An edge that one group has and another lacks is an estimate, and not a test of a "
        "difference: weak edges come and go by chance. squicx.compare tests two groups."
    )


def _address(number: int) -> str:
    return f"groups/{number}/report.html"


def _group_rows(joint: JointFit, titles: list[str]) -> list[tuple[str, str, list[Any]]]:
    partial = joint.union.partial
    own = ((partial != 0) & (np.count_nonzero(partial, axis=0) == 1)).sum(axis=1)
    return [
        (
            _address(k),
            titles[k],
            [fit.n_samples, joint.weights[k], fit.n_edges, own[k], np.abs(partial[k]).sum()],
        )
        for k, fit in enumerate(joint.values())
    ]


def _pictures(joint: JointFit, names: list[str], titles: list[str]) -> dict[str, Any]:
    rows, cols, partial, kinds = joint.union
    if not len(rows):
        return {"panels": []}
    shown = np.unique(np.linspace(0, len(joint) - 1, _MOST_PANELS).round().astype(int))
    strongest = partial[np.abs(partial).argmax(axis=0), np.arange(len(rows))]
    panels, is_shared = (
        Panels(names, rows, cols, np.vstack([strongest, partial[shown]])),
        kinds != "presence",
    )
    return {
        "caption": panels.caption,
        "overview": [
            panels.panel("In every group (their mean)", partial.mean(axis=0) * is_shared),
            panels.panel("In only some (the strongest)", strongest * ~is_shared),
        ],
        "panels": [
            panels.panel(f"Group {titles[k]}", partial[k], is_shared) | {"address": _address(k)}
            for k in shown
        ],
    }


def _edge_tables(joint: JointFit, names: list[str], titles: list[str]) -> list[FitTable]:
    rows, cols, partial, kinds = joint.union

    def table(title: str, sentence: str, is_listed: Array, sizes: Array) -> FitTable:
        order = np.flatnonzero(is_listed)[np.argsort(-sizes[is_listed], kind="stable")][
            :_TABLE_ROWS
        ]
        ends = np.union1d(rows[order], cols[order])
        short = dict(zip(ends, shortened([names[k] for k in ends], _NAME_WIDTH), strict=True))
        columns = {"Edge": [f"{short[rows[k]]} \u2013 {short[cols[k]]}" for k in order]}
        # A space keeps a group that is called Edge apart.
        own = {f"{title} ": values[order] for title, values in zip(titles, partial, strict=True)}
        return FitTable(title, sentence, columns | own)

    found = [
        table(
            "The edges that differ most",
            "Partial correlations, by their range over the groups. differences.csv has all.",
            kinds != "equal",
            np.ptp(partial, axis=0),
        ),
        table(
            "The strongest shared edges",
            "Partial correlations, by the weakest over the groups. edges.csv has all.",
            kinds != "presence",
            np.abs(partial).min(axis=0),
        ),
    ]
    return [each for each in found if len(each.columns["Edge"])]
