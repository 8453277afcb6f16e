"""A sweep from its plan to its page."""

from contextlib import suppress
from pathlib import Path

from squicx.cli.jobs import Plan
from squicx.cli.sweeps.board import call_off_earlier
from squicx.cli.sweeps.runner import Runner
from squicx.cli.terminal import say
from squicx.runtime.interrupts import Interrupts


def run_sweep(plan: Plan, folder: Path, signals: Interrupts) -> set[str]:
    """Returns the statuses of its jobs. Ctrl-C ends the rest as well."""
    assert plan.sweep is not None
    is_new, runner = not folder.exists(), Runner(plan, folder, signals)
    results, end = runner.results, "failed"
    # A refusal to resume comes here, before anything can be written.
    jobs = {} if plan.sweep.is_search else runner.prepare(plan.entries)
    if plan.team.rank == 0:
        call_off_earlier(folder)
    if results.resumed:
        say(f"Kept {len(results.resumed)} finished jobs. Still to run: {len(jobs)}.")
    try:
        if plan.sweep.is_search:
            from squicx.cli.sweeps.search import search

            search(plan, runner)
        else:
            numbers = [*jobs]
            size = plan.sweep.sweeper.get("max_batch_size") or max(len(numbers), 1)
            for start in range(0, len(numbers), size):
                if not runner.is_interrupted:
                    runner.run({number: jobs[number] for number in numbers[start : start + size]})
        end = "interrupted" if runner.is_interrupted else "done"
    except KeyboardInterrupt:
        end = "interrupted"
    finally:
        signals.is_held = True
        runner.close()
        has_results = results.has_news or (end == "done" and bool(results.resumed))
        if plan.team.rank == 0 and has_results:
            results.finish(end)
        elif plan.team.rank == 0 and is_new:
            with suppress(OSError):
                folder.rmdir()
    if end == "interrupted" and not has_results:
        raise KeyboardInterrupt
    return results.statuses | {end}
