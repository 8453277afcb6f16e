"""The command's course: plan the jobs, run them, and turn what happened into an exit status."""

import atexit
import gc
import signal
import sys
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import squicx
from squicx.cli import mpi
from squicx.cli.arguments import Arguments, split
from squicx.cli.terminal import plain_warnings, say
from squicx.errors import InputError
from squicx.runtime import interrupts

DONE, FAILED, BAD_INPUT, NOT_CONVERGED, INTERRUPTED = 0, 1, 2, 3, 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with these words, by default the process's own, and give its exit status."""
    words = list(sys.argv[1:] if argv is None else argv)
    if argv is None:
        # A small job is mostly imports, whose objects the collector would scan again and again.
        gc.set_threshold(50_000)
        atexit.register(gc.freeze)
    status = INTERRUPTED  # A signal may come before there is anything to catch it.
    with (
        suppress(KeyboardInterrupt),
        interrupts.handled(signal.default_int_handler, signal.SIG_DFL) as signals,
    ):
        status = _status_of(words, signals)
        signals.is_held = True
    if argv is None:  # The work is done, and a late signal would only falsify the exit status.
        for number in interrupts.SIGNALS:
            signal.signal(number, signal.SIG_IGN)
    return status


def _status_of(words: list[str], signals: interrupts.Interrupts) -> int:
    is_root = True
    try:
        # The other ranks' output is dropped, so warnings come once.
        with plain_warnings(), mpi.world() as comm:
            is_root = comm is None or comm.rank == 0
            return _run(words, comm, signals)
    except InputError as error:
        status, message = BAD_INPUT, str(error)
    except MemoryError:
        status, message = BAD_INPUT, "Memory ran out. Use fewer variables or a larger alpha."
    except KeyboardInterrupt:
        status, message = INTERRUPTED, "Interrupted before there were results to write."
    except Exception as error:
        from squicx.runtime.run import NO_THREAD, is_thread_refusal

        if is_thread_refusal(error):
            status, message = BAD_INPUT, NO_THREAD
        elif signals.has_come:  # An extension that is interrupted as it loads raises its own error.
            status, message = INTERRUPTED, f"Interrupted, which ended in {error!r}."
        else:
            raise
    if is_root:
        say(f"squicx: {message}", is_error=True)
    return status


def _run(words: list[str], comm: Any, signals: interrupts.Interrupts) -> int:
    if comm is None and _wants_information(arguments := split(words), words):
        say(_information(arguments))
        return DONE
    from squicx.cli.folders import claimed
    from squicx.cli.jobs import Plan
    from squicx.cli.running import run_job
    from squicx.distributed.team import team_of

    with (team := team_of(comm)).together():
        arguments = split(words)
        team.check_same("options", (sorted(arguments.flags), not words), mpi.INDEPENDENT)
        if _wants_information(arguments, words):
            say(_information(arguments))
            return DONE
        if "compile" in arguments.flags:
            from squicx.cli.compiling import compile_everything

            compile_everything(arguments)
            return DONE
        plan = Plan(arguments, comm, team)
    with claimed(plan.folder, plan.config.out is not None, team) as folder:
        if plan.sweep is None:
            return _exit_status({run_job(replace(plan.jobs[0], out=folder)).status})
        from squicx.cli.sweeps.course import run_sweep

        return _exit_status(run_sweep(plan, folder, signals))


def _wants_information(arguments: Arguments, words: list[str]) -> bool:
    return not words or bool(arguments.flags.keys() & {"help", "version", "cfg"})


def _information(arguments: Arguments) -> str:
    if "version" in arguments.flags:
        return f"squicx {squicx.__version__}"
    from squicx.cli import manual

    if "cfg" in arguments.flags and "help" not in arguments.flags:
        return manual.settings_text(arguments)
    return manual.help_text(arguments)


def _exit_status(statuses: set[str]) -> int:
    if "failed" in statuses:
        return FAILED
    if "refused" in statuses:
        return BAD_INPUT
    return DONE if statuses <= {"done", "skipped"} else NOT_CONVERGED
