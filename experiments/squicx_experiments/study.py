"""What a study works with: its data and options, and the rows, figures and summary it leaves."""

import json
import time
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, cast

from squicx import InputError, registry
from squicx.cli.studies import (
    Config,
    Job,
    cell,
    choices,
    config_file,
    data,
    note_input,
    provenance,
    say,
    tables,
    top_keys,
)
from squicx.io.atomic import Content
from squicx.report.words import counted
from squicx_experiments import findings, isolation, plots, steps, stopwatch
from squicx_experiments.watching import WatchedConfig, WatchedOptions

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

# Saving after every row may take at most about this share of the time.
_SAVING_SHARE = 0.05


class Study:
    """The first argument of a study's `run` and `draw`.

    Attributes:
        config: The settings that every job has, such as `alpha`, `tol`, `seed` and `threads`.
        size: "smoke", "default" or "paper".
        options: Those settings as keyword arguments for `squicx.glasso` (or `squicx.concord`).
        comm: The MPI communicator or None. Every rank runs the study; only rank 0 writes.
        out: The results' folder.
        summary: Put keys here to have them in summary.json.
        notes: Put sentences here to have them in the report and on the terminal.
        files: Put a name and its text, bytes or `write(path)` here to save another file.
        converged: Set it to False for exit status 3.
    """

    def __init__(self, job: Job) -> None:
        self._used = {"experiment", "study", "size", "seed", "out", "progress", "resume"}
        self.config = cast(Config, WatchedConfig(job.config, self._used))
        self.size, self.seed = job.config.size, job.config.seed
        self.comm, self.is_root, self.out = job.comm, job.is_root, job.out
        # As a dict[str, Any], mypy would reject `**options | {"tol": 1e-6}`.
        self.options: Any = WatchedOptions(choices.fit_options(job), self._used)
        self.rows: list[dict[str, Any]] = []
        self.summary: dict[str, Any] = {}
        self.notes: list[str] = []
        self.files: dict[str, Content] = {}
        self.figures: dict[str, Figure] = {}
        self.converged = True
        self._job = job
        self._started = self._next_save = time.perf_counter()
        self._saved_rows, self._earlier_rows = 0, tables.count_rows(job.out)
        self._steps, self._kept_steps = steps.Steps(job), 0
        self._open_steps: list[Any] = []
        self._keys: Counter[str] = Counter()
        self._finding: str | None = None
        self._headline: list[dict[str, Any]] = []
        self._repeats: list[int] = []

    @property
    def backend(self) -> str:
        """The name of the backend that was asked for."""
        return registry.name_of(self.options["backend"])

    def require_backend(self, *names: str, because: str) -> None:
        if self.backend not in names:
            raise InputError(
                f"The study {self._job.name} cannot use backend={self.backend}: {because}. "
                "Leave backend out."
            )

    def data(self, **changes: Any) -> data.Data:
        """The dataset group's choice, or the user's file. `data(p=500)` changes a setting."""
        loaded = data.load(self.config, **changes)
        name = " ".join(["data", *(f"{key}={value}" for key, value in changes.items())])
        self.check_input(name, loaded.digest())
        return loaded

    def check_input(self, name: str, digest: str) -> None:
        """Record an input's digest. A resume with another is refused, and a replay warns."""
        self._steps.check_input(name, digest)
        self.notes += note_input(self._job, name, digest)

    def add(self, **row: Any) -> None:
        """Add a row to results.csv. It stays there however the run ends."""
        self.rows.append(row)
        if self.is_root and self.config.progress is not False:
            shown = (f"{name}={text}" for name, value in row.items() if (text := cell(value)))
            say("  ".join(shown), is_error=True)
        if time.perf_counter() >= self._next_save:
            self._save_rows()

    def once(self, key: Any, work: Callable[..., Any], /, *args: Any, **keywords: Any) -> Any:
        """`work(*args, **keywords)`, unless the run that is being resumed had finished this step.

        Then its rows, notes, summary, `converged` and result are put back instead. `key` names
        the step. The result must be plain data, and comes back as from JSON. A step that changes
        `files` or `figures` is not kept.
        """
        path = steps.as_text([*self._open_steps, key])
        self._keys[path] += 1
        name = f"{path} {self._keys[path]}"
        if name in self._steps.earlier:
            return self._put_back(self._steps.earlier[name])
        rows, notes, made = len(self.rows), len(self.notes), self._made()
        summary = {each: steps.as_text(value) for each, value in self.summary.items()}
        converged, self.converged = self.converged, True
        self._open_steps.append(name)
        try:
            step = {"key": name, "result": steps.plain(work(*args, **keywords), key)}
            step["converged"] = bool(self.converged)
        finally:
            self._open_steps.pop()
            self.converged = converged and self.converged
        if made == self._made():
            changed = {k: v for k, v in self.summary.items() if summary.get(k) != steps.as_text(v)}
            step |= {"rows": self.rows[rows:], "notes": self.notes[notes:], "summary": changed}
            self._steps.add(step | {"used": sorted(self._used), "digests": self._job.digests})
        return step["result"]

    def _made(self) -> list[Any]:
        files = (
            each if isinstance(each, str | bytes) else id(each) for each in self.files.values()
        )
        return [*self.files, *files, *map(id, self.figures.values())]

    def _put_back(self, step: steps.Step) -> Any:
        step = json.loads(steps.as_text(step))  # The study may change what it is given.
        self.rows += step["rows"]
        self.notes += step["notes"]
        self.summary |= step["summary"]
        self.converged &= step["converged"]
        self._used.update(step["used"])
        self._job.digests.update(step["digests"] | self._job.digests)
        self._kept_steps += 1
        return step["result"]

    def timed(self, work: Callable[[], Any], repeats: int = 1, **how: Any) -> stopwatch.Timing:
        """`stopwatch.timed` in this process, and on all of its ranks together."""
        stopwatch.load(self.options["backend"])
        return stopwatch.timed(work, repeats, comm=self.comm, **how)

    def conclude(
        self,
        finding: str,
        table: "Sequence[Mapping[str, Any]] | pd.DataFrame" = (),
        *,
        repeats: int | None = None,
    ) -> None:
        """The sentence and the short table that open the report. They rest on `repeats`."""
        rows = table.to_dict("records") if hasattr(table, "to_dict") else table
        self._finding, self._headline = finding, [dict(row) for row in rows]
        if repeats is not None:
            self._repeats.append(repeats)

    def table(self) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame(self.rows)

    def measure(
        self, work: Callable[..., Mapping[str, Any] | None], *args: Any, **limits: Any
    ) -> dict[str, Any]:
        """`isolation.measure`, with the job's `max_seconds`, `max_memory` and `threads`."""
        self._save_rows()
        names = ("max_seconds", "max_memory", "threads")
        defaults = {name: getattr(self.config, name) for name in names if name not in limits}
        return isolation.measure(work, *args, **defaults | limits)

    def figure(self, name: str, caption: str, **settings: Any) -> "Figure":
        """An empty figure under its caption. It goes into the report and into files."""
        from matplotlib.figure import Figure

        figure = Figure(**{"figsize": (6.4, 4.0), "layout": "constrained", **settings})
        figure.suptitle(caption, fontsize="medium", wrap=True)
        self.figures[name] = figure
        return figure

    def plot(self, name: str, caption: str, **what: Any) -> "Figure | None":
        """A line plot of the rows; see `plots.lines`. None if no row has both `x` and `y`."""
        rows = plots.usable(self.table(), what["x"], what["y"])
        if rows.empty:
            return None
        figure = self.figure(name, caption)
        if fewest := plots.lines(figure, rows, **what):
            self._repeats.append(fewest)
        return figure

    def unused_keys(self) -> list[str]:
        """The common keys that the command line set and the study has not read."""
        own = vars(self._job.study_settings)
        return sorted(top_keys(self._job.given) - self._used - own.keys())

    def full_summary(self, status: str) -> dict[str, Any]:
        seconds = time.perf_counter() - self._started
        ranks = 1 if self.comm is None else self.comm.size
        head = {"study": self._job.name, "size": self.size, "status": status, "ranks": ranks}
        found = {"finding": self._finding, "headline": self._headline} if self._finding else {}
        kept = {"resumed_steps": self._kept_steps} if self._job.config.resume else {}
        return head | {"seconds": seconds} | found | self.summary | kept | provenance(self._job)

    def lead(self) -> dict[str, Any]:
        """What opens the report: the `finding`, its `headline` table and the `caveats`."""
        finding = self._finding or findings.count_of(self.rows)
        caveats = findings.doubts(min(self._repeats, default=None))
        return {"finding": finding, "headline": self._headline, "caveats": caveats}

    def resumption(self) -> str | None:
        if self._kept_steps:
            return f"Resumed, with {counted(self._kept_steps, 'finished step')} of the earlier run."
        if self._job.config.resume and self._earlier_rows:
            return "The earlier run left no finished step to keep, so all rows were computed again."
        return None

    def would_shrink(self) -> bool:
        """Whether an earlier run's table is longer. Only a finished run may replace that."""
        return len(self.rows) < self._earlier_rows

    def save_unfinished(self, status: str) -> None:
        self._steps.begin()
        if self.would_shrink():
            tables.write_aside(self.out, self.rows)
        else:
            tables.write_rows(
                self.out, self.rows, self.full_summary(status), config_file(self._job)
            )

    def _save_rows(self) -> None:
        if not self.is_root or len(self.rows) == self._saved_rows:
            return
        started = time.perf_counter()
        self.save_unfinished("running")
        self._saved_rows = len(self.rows)
        self._next_save = started + (time.perf_counter() - started) / _SAVING_SHARE
