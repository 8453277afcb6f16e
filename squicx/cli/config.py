"""The types of the settings that every job has. config.yaml gives their defaults and meanings."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal


@dataclass(frozen=True)
class Config:
    backend: dict[str, Any]
    solver: dict[str, Any]
    dataset: dict[str, Any]
    alpha: float | None
    method: Literal["glasso", "concord"]
    standardize: bool
    penalize_diagonal: bool
    ridge: float
    correlation: str
    missing: str
    penalty_file: str | None
    graph_file: str | None
    select: str | None
    selection: dict[str, Any]
    bootstrap: int
    resampling: dict[str, Any]
    tol: float
    max_iter: int | None
    max_seconds: float | None
    max_memory: float | str | None
    threads: int | None
    checkpoint: str | None
    seed: int
    out: str | None
    progress: bool | None
    size: str
    study: str | None = None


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

    @property
    def is_root(self) -> bool:
        """Whether this process is the one that prints and writes."""
        return self.comm is None or self.comm.rank == 0


@dataclass(frozen=True)
class Outcome:
    """What a job adds to a multirun's table. `status` is "done" or why it fell short."""

    status: str
    rows: list[dict[str, Any]] = field(default_factory=list)
