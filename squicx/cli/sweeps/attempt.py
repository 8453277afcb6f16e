"""One job of a sweep. Whatever becomes of it is an outcome, so that the others go on."""

import traceback
from contextlib import nullcontext
from dataclasses import replace

from squicx.cli.config import Job, Outcome
from squicx.cli.ledger import record_file
from squicx.cli.running import run_job
from squicx.cli.tables import ASIDE
from squicx.cli.terminal import say
from squicx.errors import InputError
from squicx.io.atomic import write_files
from squicx.report.render import within_sweep
from squicx.runtime.interrupts import Interrupts

NO_MEMORY = "Memory ran out. Use fewer variables, a larger alpha or fewer workers."


def attempt(job: Job, signals: Interrupts, title: str = "") -> Outcome:
    # A study's ranks talk past the team, so the others may be waiting for one that has failed.
    ends_together = job.comm is None or job.config.study is None
    try:
        with job.team.together() if ends_together else nullcontext():
            # The job before may have finished in spite of a signal.
            signals.release()
            if title:
                say(title)
            try:
                with within_sweep():
                    outcome = run_job(job)
            finally:
                signals.is_held = True
            return outcome if job.config.study is None else _recorded(job, outcome)
    except (KeyboardInterrupt, Exception) as error:
        if not ends_together:
            raise
        # An extension that is interrupted as it loads raises its own error.
        is_expected = isinstance(error, InputError | MemoryError)
        if isinstance(error, KeyboardInterrupt) or (
            signals.has_come and job.comm is None and not is_expected
        ):
            return Outcome("interrupted")
        if not is_expected:
            say(traceback.format_exc().rstrip(), is_error=True)
            return without_results("failed", f"{type(error).__name__}: {error}")
        detail = str(error) if isinstance(error, InputError) else NO_MEMORY
        say(f"squicx: {detail}", is_error=True)
        return without_results("refused", detail)


def without_results(status: str, detail: str) -> Outcome:
    return Outcome(status, [{"status": status, "detail": detail}])


def _recorded(job: Job, outcome: Outcome) -> Outcome:
    """A fit saves its record in one step with its results. A study's follows them."""
    assert job.place is not None
    if outcome.status == "interrupted" and (job.out / ASIDE).exists():
        return Outcome("interrupted")  # The study has kept an earlier, longer table.
    rows = [row | {"parallel": job.place.is_parallel} for row in outcome.rows]
    outcome = replace(outcome, rows=rows)
    if job.is_root and (job.out / "summary.json").is_file() and (rows or outcome.status == "done"):
        write_files(job.out, record_file(job, outcome))
    return outcome
