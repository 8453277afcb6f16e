"""A sweep's jobs in batches: which are skipped, which are kept from before, and which run."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from squicx.cli import ledger
from squicx.cli.config import Job, Outcome, Skipped
from squicx.cli.jobs import Plan
from squicx.cli.sweeps.attempt import attempt, without_results
from squicx.cli.sweeps.launching import Launcher, count_workers
from squicx.cli.sweeps.results import FILES, Results
from squicx.cli.terminal import say
from squicx.errors import InputError
from squicx.io.atomic import check_folder
from squicx.runtime.interrupts import Interrupts

if TYPE_CHECKING:
    from squicx.cli.sweeps.board import Result


class Runner:
    """Under MPI, every rank has one, and the first rank's view of the disk holds for all."""

    def __init__(self, plan: Plan, folder: Path, signals: Interrupts) -> None:
        assert plan.sweep is not None
        self._plan, self._folder, self._signals, self._team = plan, folder, signals, plan.team
        self._digests: dict[str, str] = {}
        self._shared, self.is_interrupted = ledger.settings_digest(plan.jobs[0]), False
        workers = count_workers(plan.sweep, plan.jobs)
        self.results = Results(plan, folder, workers)
        name = plan.sweep.launcher_name
        is_here = name == "basic" or (name == "joblib" and workers == 1)
        self._launcher = None if is_here else Launcher(plan.sweep, folder, workers, signals)
        with self._team.together():
            records = self._read_folder() if self._team.rank == 0 else {}
            self._records = self._team.gather(records)[0]
        if plan.config.resume and plan.sweep.is_search:
            for number, record in self._records.items():
                self.results.keep(number, record.swept, record.outcome)

    def prepare(self, entries: Sequence[Job | Skipped]) -> dict[int, Job]:
        """The jobs that have to run. Until then, an earlier row of the same job stands."""
        jobs = {}
        for entry in entries:
            if isinstance(entry, Skipped):
                say(f"\n{self._title(entry.number, entry.swept)}\nSkipped: {entry.reason}")
                self.results.add(
                    entry.number, entry.swept, without_results("skipped", entry.reason)
                )
                continue
            job = self._placed(entry)
            assert job.place is not None
            record = self._records.get(number := job.place.number)
            difference = record and record.difference(job)
            if difference and job.config.resume:
                raise self._refusal(difference)
            if record and not difference:
                self.results.keep(number, job.swept, record.outcome)
            if record and record.is_finished and job.config.resume:
                self.results.resumed.add(number)
            else:
                # A study would refuse to resume from what an earlier sweep left.
                is_stale = record is None and self._has_stale_results(job)
                jobs[number] = (
                    replace(job, config=replace(job.config, resume=False)) if is_stale else job
                )
        return jobs

    def run(self, jobs: dict[int, Job]) -> None:
        if self._launcher is not None and jobs:
            self._signals.is_held = True
            self._launcher.run(jobs, lambda number, result: self._show(jobs[number], result))
            self.is_interrupted |= (
                self._signals.has_come and not jobs.keys() <= self.results.finished
            )
            return
        for number, job in jobs.items():
            self._add(job, attempt(job, self._signals, f"\n{self._title(number, job.swept)}"))
            if self.is_interrupted:
                return

    def close(self) -> None:
        if self._launcher is not None:
            self._launcher.close()

    def _read_folder(self) -> dict[int, ledger.Record]:
        """The records of the last sweep here. An earlier one's may lie among them."""
        check_folder(self._folder, FILES)
        records = ledger.read_records(self._folder)
        if not records:
            if self._plan.config.resume and (self._folder / "summary.json").exists():
                raise self._refusal("it holds other results, with no record of a sweep's jobs")
            return {}
        last = max(records.values(), key=lambda record: record.written)
        difference = ledger.grid_difference(last.grid, self._plan.grid)
        if difference and self._plan.config.resume:
            raise self._refusal(difference)
        return {} if difference else {k: r for k, r in records.items() if r.is_beside(last)}

    def _has_stale_results(self, job: Job) -> bool:
        if not (job.config.resume and job.config.study):
            return False
        with self._team.together():
            return self._team.meet("stale", ledger.read_record(job.out) is not None)[0]

    def _placed(self, job: Job) -> Job:
        assert job.place is not None
        inputs = ledger.input_digests(job, self._digests) if job.is_root else {}
        with self._team.together():
            inputs = self._team.meet("inputs", inputs)[0]
        place = replace(
            job.place, shared=self._shared, inputs=inputs, is_parallel=self.results.workers > 1
        )
        return replace(job, out=self._folder / str(place.number), place=place)

    def _refusal(self, difference: str) -> InputError:
        return InputError(
            f"The sweep in {self._folder} cannot be resumed with these settings: {difference}. "
            "Give the same settings, or another out."
        )

    def _title(self, number: int, swept: dict[str, str]) -> str:
        count = f" ({number + 1} of {self.results.planned})" if self.results.planned else ""
        return f"Job {number}{count} {' '.join(f'{key}={text}' for key, text in swept.items())}"

    def _show(self, job: Job, result: "Result") -> None:
        assert job.place is not None
        say(f"\n{self._title(job.place.number, job.swept)}\n{result.output}".rstrip())
        if result.errors:
            say(result.errors.rstrip(), is_error=True)
        self._add(job, result.outcome)

    def _add(self, job: Job, outcome: Outcome) -> None:
        assert job.place is not None
        self.results.add(job.place.number, job.swept, outcome)
        if outcome.status == "interrupted":
            self.is_interrupted = True
            return
        with self._team.together():
            if job.is_root:
                self.results.save_progress()
