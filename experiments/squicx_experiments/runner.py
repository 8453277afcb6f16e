"""The one runner of all studies. docs/studies.md says how to write one."""

import importlib
import inspect
from types import ModuleType

from squicx.cli.studies import Job, Outcome, config_file, say, show_pairs, show_table, tables
from squicx.io.atomic import check_folder
from squicx.runtime.interrupts import Interrupts, handled
from squicx_experiments import signals
from squicx_experiments.study import Study

_RESUME = "The same command with resume=true and this folder as out runs the rest."


def run(job: Job) -> Outcome:
    module = importlib.import_module(str(job.config.study))
    check_folder(job.out, [*tables.FILES, tables.ASIDE, "config.yaml"])
    study = Study(job)
    with handled() as outer, signals.postponed() as waiting:
        status = _run_and_save(study, module, job, outer)
        if status == "interrupted":
            waiting.clear()  # They ask for what has been done. A closed terminal sends two.
    return Outcome(status, study.rows)


def _run_and_save(study: Study, module: ModuleType, job: Job, outer: Interrupts) -> str:
    try:
        with signals.interrupting():
            outer.is_held = True  # From here on there will be results to write.
            module.run(study, job.study_settings)
        status = "done" if study.converged else "not_converged"
        if unused := study.unused_keys():
            study.summary["unused_settings"] = unused
            study.notes.append(f"This study did not use the setting of {', '.join(unused)}.")
    except KeyboardInterrupt:
        status = "interrupted"
    except BaseException:
        if study.rows and study.is_root:
            study.save_unfinished("failed")
        raise
    if not study.is_root or (status == "interrupted" and not study.rows):
        return status
    if status == "interrupted" and study.would_shrink():
        study.save_unfinished(status)
        say(
            f"Interrupted. The earlier, longer results in {job.out} are unchanged, and the rows "
            f"of this run are in {tables.ASIDE}. {_RESUME}"
        )
    else:
        _finish(study, module, job, status)
    return status


def _finish(study: Study, module: ModuleType, job: Job, status: str) -> None:
    try:
        if hasattr(module, "draw"):
            module.draw(study, job.study_settings)
    except Exception as error:
        if status != "interrupted":
            raise
        study.notes.append(f"Some figures could not be drawn from these rows: {error!r}.")
    finally:
        notes = [" ".join(part.split()) for part in (inspect.getdoc(module) or "").split("\n\n")]
        lead = study.lead()
        if status == "interrupted":
            said = f"The study was interrupted. These are the rows that had finished. {_RESUME}"
            lead["caveats"].insert(0, said)
        if resumed := study.resumption():
            study.notes.append(resumed)
        tables.write_all(
            job.out,
            job.name,
            study.rows,
            study.full_summary(status),
            notes=[note for note in notes if note] + study.notes,
            figures=study.figures,
            files=study.files | config_file(job),
            **lead,
        )
    if study.rows:
        show_table(study.rows)
    show_pairs({k: v for k, v in study.summary.items() if not isinstance(v, dict | list)})
    for note in (*study.notes, lead["finding"], *lead["caveats"]):
        say(note)
    say(f"Results are in {job.out}. Open {job.out / 'report.html'}")
