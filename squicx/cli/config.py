"""The types of the settings that every job has. config.yaml gives their defaults and meanings."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from squicx import registry
from squicx.problem.options import Options
from squicx.runtime.team import Solo


@dataclass(eq=False, kw_only=True)
class Config(Options):
    """Every option of a fit is a key, and so are these. `method_settings` are the method's own."""

    backend: dict[str, Any]
    solver: dict[str, Any]
    dataset: dict[str, Any]
    correlation: str
    progress: bool | None  # type: ignore[assignment]
    alpha: float | None
    method: str
    ridge: float
    penalty_file: str | None
    graph_file: str | None
    select: str | None
    selection: dict[str, Any]
    refit_column: bool
    fdr: float | None
    testing: dict[str, Any]
    bootstrap: int
    resampling: dict[str, Any]
    stability: int | None
    dropping: dict[str, Any]
    compare: int | None
    comparing: dict[str, Any]
    window: int | None
    step: int | None
    out: str | None
    resume: bool
    objective: str | None
    size: str
    study: str | None = None
    method_settings: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        Options(**{name: value for name, value in self.options.items() if name != "progress"})

    @property
    def options(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in registry.setting_names(Options)}


@dataclass(frozen=True)
class Place:
    """A job's part in a sweep.

    Attributes:
        grid: What the sweep varies, and how. A resume must have the same.
        shared: A digest of the first job's settings, by which a sweep's jobs know each other.
        inputs: The digest of each file that the job's settings name.
        is_parallel: Whether other jobs run at the same time.
    """

    number: int
    grid: dict[str, Any]
    shared: str = ""
    inputs: dict[str, str] = field(default_factory=dict)
    is_parallel: bool = False


@dataclass(frozen=True)
class Job:
    """One run of the command, checked.

    Attributes:
        study_settings: The study's own `Settings`, if the job is a study.
        settings: Every setting as plain data, to be saved.
        given: The keys that the command line set.
        swept: The keys that vary in a multirun, with this job's values.
        command: The words that repeat this job.
        comm: The MPI communicator, or None in a single process.
        team: Its ranks. An error on one is raised on all, as long as they use this one team.
        replayed: What the saved run that this one repeats recorded about itself, if there is one.
        digests: Those of the inputs that the job has read so far.
        place: None unless the job is one of a sweep.
    """

    name: str
    config: Config
    study_settings: Any
    settings: dict[str, Any]
    given: frozenset[str]
    swept: dict[str, str]
    command: str
    out: Path
    comm: Any = None
    team: Solo = field(default_factory=Solo)
    replayed: dict[str, Any] | None = None
    digests: dict[str, str] = field(default_factory=dict)
    place: Place | None = None

    @property
    def is_root(self) -> bool:
        """Whether this process is the one that prints and writes."""
        return self.team.rank == 0


@dataclass(frozen=True)
class Skipped:
    """A combination of a sweep's values that makes no sense."""

    number: int
    swept: dict[str, str]
    reason: str


@dataclass(frozen=True)
class Outcome:
    """What came of a job. `status` is "done" or why it fell short, and `data` what it read."""

    status: str
    rows: list[dict[str, Any]] = field(default_factory=list)
    data: str = ""
