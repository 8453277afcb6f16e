"""The files of a study or a multirun: a table, a summary and a page."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from squicx.io.atomic import Content, json_text, write_csv, write_files

FILES = ("results.csv", "summary.json", "report.html")
_FORMAT = 1

Rows = Sequence[Mapping[str, Any]]


def write_rows(
    folder: Path, rows: Rows, summary: Mapping[str, Any], files: Mapping[str, Content] | None = None
) -> None:
    """Save what has finished so far. An earlier run's page would no longer describe it."""
    write_files(folder, {**(files or {}), **_data_files(rows, summary)}, obsolete=FILES)


def write_all(
    folder: Path,
    title: str,
    rows: Rows,
    summary: Mapping[str, Any],
    *,
    notes: Sequence[str] = (),
    figures: Mapping[str, Any] | None = None,
    files: Mapping[str, Content] | None = None,
) -> None:
    import pandas as pd

    from squicx.io.results import EARLIER_FILES
    from squicx.report.study import FIGURE_FORMATS, study_files

    write_rows(folder, rows, summary)  # A figure that cannot be drawn must not lose them.
    facts = {name: value for name, value in summary.items() if name not in ("command", "study")}
    table, text = pd.DataFrame(rows), "\n\n".join(notes)
    page = study_files(title, text, table, figures or {}, summary["command"], facts)
    earlier = {*EARLIER_FILES, *(f"*.{kind}" for kind in FIGURE_FORMATS)} - set(FILES)
    write_files(folder, {**(files or {}), **page}, obsolete=earlier)


def _data_files(rows: Rows, summary: Mapping[str, Any]) -> dict[str, Content]:
    names = dict.fromkeys(name for row in rows for name in row)
    columns = {name: [row.get(name) for row in rows] for name in names}
    return {
        "results.csv": partial(write_csv, columns),
        "summary.json": json_text({"format": _FORMAT, **summary}),
    }
