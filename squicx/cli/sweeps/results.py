"""What a sweep's jobs have come to, and the files that say so."""

import json
import time
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from squicx.cli import objective, tables
from squicx.cli.config import Outcome
from squicx.cli.jobs import Plan
from squicx.cli.ledger import forget_study
from squicx.cli.record import versions
from squicx.cli.terminal import cell, say, show_table
from squicx.errors import InputError
from squicx.io.atomic import Content, write_csv, write_files
from squicx.io.results import EARLIER_FILES, FIGURE_FILES, SWEEP_FILES
from squicx.report.aggregate import Aggregate, Entry

FILES = (*tables.FILES, "aggregate.csv", "aggregate.tex", "figure.png", "figure.svg", "figure.pdf")
_NO_FILES = ("skipped", "refused", "failed")
# So many trials without one result say that the trouble is not in the searched keys.
_HOPELESS_AFTER = 20


class Results:
    """`resumed` are the jobs that were finished before, and `finished` those that ended here."""

    def __init__(self, plan: Plan, folder: Path, workers: int) -> None:
        assert plan.sweep is not None
        self._plan, self._sweep, self._folder, self.workers = plan, plan.sweep, folder, workers
        self.planned = (
            plan.sweep.sweeper.get("n_trials") if plan.sweep.is_search else len(plan.entries)
        )
        self._entries: dict[int, Entry] = {}
        self._started, self._is_saved = time.perf_counter(), False
        self.resumed: set[int] = set()
        self.finished: set[int] = set()
        self.files: dict[str, Content] = {}
        # Until some job has results, the table of an earlier run stays.
        self.has_news = False

    @property
    def statuses(self) -> set[str]:
        return {entry.status for entry in self._entries.values()}

    @property
    def is_hopeless(self) -> bool:
        return len(self._entries) >= _HOPELESS_AFTER and self.statuses <= {*_NO_FILES}

    def keep(self, number: int, swept: dict[str, str], outcome: Outcome) -> None:
        has_page = outcome.status not in _NO_FILES and (
            bool(outcome.rows) or outcome.status == "done"
        )
        rows = outcome.rows or [{"status": outcome.status}]
        self._entries[number] = Entry(number, swept, outcome.status, rows, has_page, outcome.data)

    def add(self, number: int, swept: dict[str, str], outcome: Outcome) -> None:
        if outcome.status != "interrupted":
            self.finished.add(number)
        elif not outcome.rows and number in self._entries:
            return  # It wrote nothing, so its folder still has what the earlier row says.
        self.keep(number, swept, outcome)
        self.has_news |= self._entries[number].has_page

    def objective(self, number: int) -> float | None:
        """None if the job has no result, or lacks a number that other jobs have."""
        key = self._plan.config.objective
        if key is None or not self._entries[number].has_page:
            return None
        numbers = self._numbers(number)
        if key not in numbers and not any(key in self._numbers(k) for k in self._entries):
            raise objective.refusal(key, [*numbers])
        return None if numbers.get(key) is None else float(numbers[key])

    def save_progress(self) -> None:
        if not self.has_news:
            return
        tables.write_rows(self._folder, self._rows(), self._summary("running"))
        if not self._is_saved:  # They describe an earlier run.
            write_files(self._folder, {}, obsolete=(*SWEEP_FILES, *FIGURE_FILES))
        self._is_saved = True

    def finish(self, end: str) -> None:
        from squicx.report.sweep import Overview, sweep_files

        short = (e.status for e in self._sorted()[::-1] if e.status not in ("done", "skipped"))
        summary = self._summary(next(short, "done") if end == "done" else end)
        summary |= {"seconds": time.perf_counter() - self._started, "versions": versions()}
        rows, notes = self._rows(), self._notes()
        values, refusal = {}, None
        try:
            whole = (entry.number for entry in self._sorted() if entry.status != "interrupted")
            values = {number: self.objective(number) for number in whole}
        except InputError as error:  # The table is still worth having.
            refusal = error
        scores = {k: value for k, value in values.items() if value is not None}
        if scores:
            best = (max if self._sweep.is_maximising else min)(scores, key=scores.__getitem__)
            key, swept = self._plan.config.objective, self._entries[best].swept
            summary["best"] = {"job": best, "objective": key, "value": scores[best], "swept": swept}
            named = " ".join(f"{name}={text}" for name, text in swept.items())
            word = "largest" if self._sweep.is_maximising else "smallest"
            notes.insert(0, f"Job {best} has the {word} {key}, {cell(scores[best])}: {named}.")
        # A figure that cannot be drawn must not lose the rows.
        tables.write_rows(self._folder, rows, summary)
        aggregate = Aggregate.of(self._sorted(), self._listed_values())
        overview = Overview(
            self._plan.name,
            self._sorted(),
            rows,
            aggregate,
            summary,
            notes,
            self._sweep.is_search,
            scores,
        )
        files = {"aggregate.csv": partial(write_csv, aggregate.columns()), **sweep_files(overview)}
        obsolete = {*EARLIER_FILES} - {*tables.FILES}
        write_files(self._folder, self.files | files, obsolete=obsolete)
        forget_study(self._folder)
        say("\nAll jobs")
        show_table(rows)
        if aggregate.has_repeats:
            say("\nMeans and standard errors over seeds")
            show_table(aggregate.brief())
        say("\n".join([*notes, f"The combined table is in {self._folder / 'results.csv'}"]))
        say(f"Open {self._folder / 'report.html'}")
        if refusal is not None and end == "done":
            raise refusal

    def _numbers(self, number: int) -> dict[str, Any]:
        """Those of the job's summary.json, and of its row if it has only one."""
        if not (entry := self._entries[number]).has_page:
            return {}
        summary = json.loads((self._folder / str(number) / "summary.json").read_bytes())
        return objective.numbers_in(({} if entry.rows[1:] else entry.rows[0]) | summary)

    def _sorted(self) -> list[Entry]:
        return [self._entries[number] for number in sorted(self._entries)]

    def _rows(self) -> list[dict[str, Any]]:
        return [
            _labelled({"job": entry.number, **entry.swept}, row)
            for entry in self._sorted()
            for row in entry.rows
        ]

    def _summary(self, status: str) -> dict[str, Any]:
        return {
            "jobs": self.planned or len(self._entries),
            "command": self._plan.command,
            "status": status,
            "launcher": self._sweep.launcher_name,
            "workers": self.workers,
            "resumed": len(self.resumed),
        }

    def _notes(self) -> list[str]:
        after = max(number for number, entry in self._entries.items() if entry.has_page) + 1
        with suppress(OSError):
            if (self._folder / str(after)).is_dir():
                return [f"The folders from {after} on are not from this run."]
        return []

    def _listed_values(self) -> list[list[Any]]:
        """The lists in a study's settings, along which its rows usually run."""
        own = (vars(job.study_settings) for job in self._plan.jobs if job.study_settings)
        return [
            [*value] for each in own for value in each.values() if isinstance(value, list | tuple)
        ]


def _labelled(labels: dict[str, Any], row: dict[str, Any]) -> dict[str, Any]:
    """A study's own column wins its name, and a swept value that differs from it is kept too."""
    differing = {
        f"swept_{key}": text
        for key, text in labels.items()
        if key in row and not _is_same(text, row[key])
    }
    return labels | differing | row


def _is_same(text: Any, value: Any) -> bool:
    try:
        return float(text) == float(value)
    except (TypeError, ValueError):
        return str(text).lower() == str(value).lower()
