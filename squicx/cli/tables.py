"""The files of a study or a multirun: a table, a summary and a page."""

import csv
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from squicx.io.atomic import Content, json_text, write_csv, write_files

FILES = ("results.csv", "summary.json", "report.html")
# The rows of an unfinished run, while results.csv still has more from an earlier one.
ASIDE = "unfinished.csv"
_FORMAT = 1
_SHOWN_ELSEWHERE = ("command", "study", "finding", "headline")

Rows = Sequence[Mapping[str, Any]]


def write_rows(
    folder: Path, rows: Rows, summary: Mapping[str, Any], files: Mapping[str, Content] | None = None
) -> None:
    """Save what has finished so far. An earlier run's page would no longer describe it."""
    write_files(folder, {**(files or {}), **_data_files(rows, summary)}, obsolete=(*FILES, ASIDE))


def write_aside(folder: Path, rows: Rows) -> None:
    write_files(folder, {ASIDE: _csv(rows)})


def count_rows(folder: Path) -> int:
    """Those of the results.csv that is there."""
    try:
        with (folder / "results.csv").open(encoding="utf-8", errors="replace", newline="") as file:
            return max(sum(1 for _ in csv.reader(file)) - 1, 0)
    except (OSError, csv.Error):
        return 0


def write_all(
    folder: Path,
    title: str,
    rows: Rows,
    summary: Mapping[str, Any],
    *,
    notes: Sequence[str] = (),
    figures: Mapping[str, Any] | None = None,
    files: Mapping[str, Content] | None = None,
    finding: str | None = None,
    headline: Rows = (),
    caveats: Sequence[str] = (),
) -> None:
    import pandas as pd

    from squicx.io.results import EARLIER_FILES
    from squicx.report.study import FIGURE_FORMATS, Lead, study_files

    write_rows(folder, rows, summary)  # A figure that cannot be drawn must not lose them.
    facts = {name: value for name, value in summary.items() if name not in _SHOWN_ELSEWHERE}
    table, text = pd.DataFrame(rows), "\n\n".join(notes)
    lead = Lead(finding, pd.DataFrame(headline), caveats)
    page = study_files(title, text, table, figures or {}, summary["command"], facts, lead)
    earlier = {*EARLIER_FILES, *(f"*.{kind}" for kind in FIGURE_FORMATS)} - set(FILES)
    write_files(folder, {**(files or {}), **page}, obsolete=earlier)


def _data_files(rows: Rows, summary: Mapping[str, Any]) -> dict[str, Content]:
    return {"results.csv": _csv(rows), "summary.json": json_text({"format": _FORMAT, **summary})}


def _csv(rows: Rows) -> Content:
    names = dict.fromkeys(name for row in rows for name in row)
    return partial(write_csv, {name: [row.get(name) for row in rows] for name in names})
