"""The one list of a fit's options. `squicx.glasso` says what each means."""

from dataclasses import dataclass, fields, is_dataclass
from functools import partial
from os import PathLike
from typing import Any

from squicx import arguments, registry
from squicx.problem.checks import MISSING
from squicx.problem.kinds import checked_ordinal
from squicx.runtime.memory import parse_size

CERTIFICATES = ("auto", "exact", "sampled")


@dataclass(eq=False, kw_only=True)
class Settings:
    """The options that shape the answer. A fit keeps them, with names in place of objects."""

    solver: Any = "auto"
    backend: Any = "numba"
    tol: float = 1e-4
    max_iter: int | None = None
    penalize_diagonal: bool = False
    standardize: bool = False
    correlation: Any = "pearson"
    missing: str = "raise"
    seed: int = 0
    pseudocount: float | None = None
    ordinal: Any = None


def plain(settings: Settings) -> dict[str, Any]:
    values = {field.name: getattr(settings, field.name) for field in fields(Settings)}
    parts = ("solver", "backend", "correlation")
    return values | {part: registry.name_of(values[part]) for part in parts}


@dataclass(eq=False, kw_only=True)
class Options(Settings):
    """Those, the covariates, and the options that say only how the work is done."""

    covariates: Any = None
    # Not among the settings, since a fit's own `certificate` is the kind that it got.
    certificate: str = "auto"
    max_seconds: float | None = None
    max_memory: float | str | None = None
    threads: int | None = None
    progress: bool = False
    comm: Any = None
    checkpoint: str | PathLike[str] | None = None

    def __post_init__(self) -> None:
        self.tol = arguments.number("tol", self.tol, 0)
        self.seed = arguments.whole_number("seed", self.seed, 0)
        arguments.choice("missing", self.missing, MISSING)
        arguments.choice("certificate", self.certificate, CERTIFICATES)
        for name in ("penalize_diagonal", "standardize", "progress"):
            setattr(self, name, arguments.flag(name, getattr(self, name)))
        for name, least in (("max_iter", 0), ("threads", 1)):
            if getattr(self, name) is not None:
                setattr(self, name, arguments.whole_number(name, getattr(self, name), least))
        if (seconds := self.max_seconds) is not None:
            self.max_seconds = arguments.number(
                "max_seconds", seconds, 0, from_low=True, to_high=True
            )
        if self.pseudocount is not None:
            self.pseudocount = arguments.number("pseudocount", self.pseudocount, 0)
        self.ordinal = checked_ordinal(self.ordinal)
        if self.max_memory is not None:
            parse_size(self.max_memory)


def custom_parts(settings: Settings) -> dict[str, str]:
    """How the solver and correlation are written in Python, where they were not given by name."""
    parts = {"solver": settings.solver, "correlation": settings.correlation}
    return {key: _written(part) for key, part in parts.items() if not isinstance(part, str)}


def _written(part: Any) -> str:
    if isinstance(part, partial):
        keywords = (f"{name}={value!r}" for name, value in part.keywords.items())
        return f"partial({', '.join([_written(part.func), *keywords])})"
    if is_dataclass(part) and not isinstance(part, type):
        return (
            f"squicx.{part!r}" if type(part).__module__.startswith("squicx.methods") else repr(part)
        )
    return getattr(part, "__name__", f"{type(part).__name__}(...)")
