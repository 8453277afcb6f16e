"""A sweep's report.html, with its figure and its LaTeX tables."""

import math
import re
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

from squicx.report.aggregate import SEEDS, Aggregate, Entry, tidied, title_of
from squicx.report.latex import latex_tables
from squicx.report.render import render
from squicx.report.study import FIGURE_FORMATS, saved_figure
from squicx.report.svg import png_address
from squicx.report.sweep_figure import grid_figure, search_figure
from squicx.report.words import counted

_MAX_ROWS, _MAX_NAMED = 2000, 6
_ENDS = {
    "done": "finished",
    "skipped": "skipped",
    "refused": "refused",
    "failed": "failed",
    "interrupted": "interrupted",
}


@dataclass(frozen=True)
class Overview:
    """`rows` are those of results.csv, and `scores` each job's objective, if there is one."""

    name: str
    entries: Sequence[Entry]
    rows: Sequence[Mapping[str, Any]]
    aggregate: Aggregate
    summary: Mapping[str, Any]
    notes: Sequence[str]
    is_search: bool
    scores: Mapping[int, float]


def sweep_files(sweep: Overview) -> dict[str, str | bytes]:
    """report.html, aggregate.tex, and the figure in each format."""
    drawn, aggregate, summary = _figure(sweep), sweep.aggregate, sweep.summary
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # The SVG and the page have the text.
        images = {f"figure.{k}": saved_figure(drawn[0], k) for k in FIGURE_FORMATS} if drawn else {}
    counts = Counter(_ENDS.get(entry.status, "fell short") for entry in sweep.entries)
    if (unrun := summary["jobs"] - len(sweep.entries)) > 0 and summary["status"] != "done":
        counts["not run"] = unrun
    page = render(
        "sweep.html",
        name=sweep.name,
        lead=_lead(sweep),
        data=_data(sweep.entries),
        verdict="Jobs: " + ", ".join(f"{count:,} {word}" for word, count in counts.items()),
        is_good=counts.keys() <= {"finished", "skipped"},
        may_resume=bool(counts.keys() & {"not run", "interrupted", "failed"}),
        notes=[*sweep.notes, *_notes(sweep)],
        means=_means(aggregate) if aggregate.has_repeats else None,
        image=drawn and {"address": png_address(images["figure.png"]), "caption": drawn[1]},
        jobs=_jobs(sweep),
        facts={name: summary[name] for name in ("launcher", "workers", "seconds", "versions")},
        command=summary["command"],
    )
    return {**images, "aggregate.tex": latex_tables(aggregate), "report.html": page}


def _figure(sweep: Overview) -> Any:
    if sweep.is_search and (best := sweep.summary.get("best")):
        return search_figure(sweep.entries, sweep.scores, best["objective"], best["job"])
    if sweep.aggregate.keys:
        return grid_figure(sweep.aggregate)
    return grid_figure(Aggregate.of(sweep.entries, over=()))  # Only the seed varies.


def _lead(sweep: Overview) -> str:
    values: dict[str, dict[str, None]] = {}
    for entry in sweep.entries:
        for key, text in entry.swept.items():
            values.setdefault(key, {})[tidied(text)] = None
    keys = [
        f"{key} ({', '.join(texts) if len(texts) <= _MAX_NAMED else counted(len(texts), 'value')})"
        for key, texts in values.items()
    ]
    kind, unit = ("search", "trial") if sweep.is_search else ("sweep", "job")
    over = f" over {', '.join(keys[:-1])}{' and ' if keys[1:] else ''}{keys[-1]}" if keys else ""
    return f"A {kind} of {counted(sweep.summary['jobs'], unit)}{over}."


def _data(entries: Sequence[Entry]) -> list[str]:
    """What the jobs read, each once. The lead has the seeds."""
    texts = [*dict.fromkeys(re.sub(r", seed \d+\)", ")", e.data) for e in entries if e.data)]
    more = [f"And {len(texts) - _MAX_NAMED} more."] if texts[_MAX_NAMED:] else []
    return texts[:_MAX_NAMED] + more


def _notes(sweep: Overview) -> list[str]:
    notes = []
    if any("compile_seconds" in row for row in sweep.rows):
        notes.append("Times leave out compiling and loading kernels, which have their own column.")
    if any(row.get("parallel") for row in sweep.rows):
        notes.append("Jobs marked parallel ran beside others, which can lengthen their times.")
    if any(entry.swept.keys() >= {*SEEDS} for entry in sweep.entries):
        notes.append(
            "Jobs with the same dataset.seed have the same data, whatever their seed, so the "
            "standard errors are too small. Sweep only one of the two."
        )
    if resumed := sweep.summary["resumed"]:
        notes.append(f"This run kept {counted(resumed, 'job')} from an earlier one.")
    return notes


def _means(aggregate: Aggregate) -> dict[str, Any]:
    measures = [*aggregate.leading, *aggregate.others]
    rows = [
        {
            "kind": "skipped" if not group.runs else "short" if group.fell_short else "",
            "labels": [(text, _order(text)) for text in group.labels.values()],
            "runs": group.runs,
            "fell_short": group.fell_short,
            "detail": group.detail,
            "cells": [
                (aggregate.rounded(name, group), _order(group.estimates[name].mean))
                for name in measures
            ],
        }
        for group in aggregate.groups[:_MAX_ROWS]
    ]
    return {"labels": aggregate.keys, "measures": [*map(title_of, measures)], "rows": rows}


def _jobs(sweep: Overview) -> dict[str, Any]:
    entries = {entry.number: entry for entry in sweep.entries}
    swept = [key for entry in sweep.entries for key in entry.swept]
    given = [name for row in sweep.rows for name in row]
    first = [name for name in (*swept, "status", "parallel") if name in given]
    names = [name for name in dict.fromkeys([*first, *given]) if name not in ("job", "detail")]
    # A study's own column may have taken the name "job".
    owners = [entry.number for entry in sweep.entries for _ in entry.rows]
    rows = []
    for number, row in [*zip(owners, sweep.rows, strict=True)][:_MAX_ROWS]:
        status = entries[number].status
        is_told = status == "done" or str(row.get("status")) == status
        note = row.get("detail") or ("" if is_told else f"The job ended with {status}.")
        rows.append(
            {
                "kind": {"done": "", "skipped": "skipped"}.get(status, "short"),
                "number": number,
                "has_page": entries[number].has_page,
                "cells": [(row.get(name), _order(row.get(name))) for name in names],
                "note": note,
            }
        )
    is_number = [
        any(isinstance(row.get(n), Real) and not isinstance(row[n], bool) for row in sweep.rows)
        for n in names
    ]
    return {"columns": [*zip(names, is_number, strict=True)], "rows": rows, "length": len(owners)}


def _order(value: Any) -> str:
    """The number that a cell sorts by, or nothing if it sorts as text."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        return ""
    return "" if math.isnan(number) else repr(max(-1e308, min(number, 1e308)))
