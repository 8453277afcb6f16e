"""Every part that is found by name. Each is imported only when it is asked for.

Other packages add names of a kind through the entry points `squicx.KINDs`.
"""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from functools import cache, partial
from importlib.metadata import EntryPoints, entry_points
from pkgutil import resolve_name
from typing import Any

from squicx.errors import InputError

_GENERATORS = ("arrowhead", "chain", "clusters", "random_graph", "tridiagonal", "unstructured")

BUILT_IN: dict[str, dict[str, str]] = {
    "method": {
        "glasso": "methods.glasso.method:Glasso",
        "concord": "methods.concord.method:Concord",
        "joint": "methods.joint.method:Joint",
        "latent": "methods.latent.method:Latent",
    },
    "solver": {
        "auto": "methods.glasso.auto:AutoSolver",
        "column": "methods.glasso.column.solver:ColumnSolver",
        "factor": "methods.glasso.factor:FactorSolver",
        "block": "methods.glasso.newton:BlockSolver",
        "scalar": "methods.glasso.newton:ScalarSolver",
    },
    "concord_solver": {
        "auto": "methods.concord.column:ConcordColumn",
        "column": "methods.concord.column:ConcordColumn",
        "cov": "methods.concord.proximal:ConcordCov",
        "obs": "methods.concord.proximal:ConcordObs",
        "proximal": "methods.concord.proximal:ConcordProximal",
    },
    "joint_solver": {
        "auto": "methods.joint.auto:JointAuto",
        "column": "methods.joint.column:JointColumn",
        "proximal": "methods.joint.proximal:JointProximal",
    },
    "correlation": {
        "pearson": "problem.correlations.pearson:Pearson",
        "spearman": "problem.correlations.ranks:Spearman",
        "kendall": "problem.correlations.kendall:Kendall",
        "nonparanormal": "problem.correlations.ranks:Nonparanormal",
        "skeptic": "problem.correlations.kendall:Skeptic",
        "clr": "problem.correlations.compositions:CentredLogRatio",
        "polychoric": "problem.correlations.polychoric:Polychoric",
    },
    "criterion": {
        "ebic": "selection.criteria.ebic:Ebic",
        "cv": "selection.criteria.cross_validation:CrossValidation",
        "time_cv": "selection.criteria.cross_validation:TimeCrossValidation",
        "stars": "selection.criteria.stars:Stars",
        "degree": "selection.criteria.degree:TargetDegree",
        "auto": "selection.criteria.auto:Auto",
    },
    "dataset": {name: f"datasets:{name}" for name in (*_GENERATORS, "khan", "nitime_roi", "sachs")},
}


def names(kind: str) -> list[str]:
    return [*dict.fromkeys([*BUILT_IN.get(kind, ()), *sorted(_installed(kind).names)])]


def has(kind: str, name: str) -> bool:
    """Ours are found without reading the installed packages' entry points, which takes time."""
    return name in BUILT_IN.get(kind, ()) or name in _installed(kind).names


@cache
def look_up(kind: str, name: str) -> Any:
    """The class or function of that name. A built-in name cannot be taken over."""
    if name in BUILT_IN.get(kind, ()):
        return resolve_name(f"squicx.{BUILT_IN[kind][name]}")
    if name not in _installed(kind).names:
        raise InputError(f"There is no {kind} {name!r}. {_choices(kind)}.")
    point = _installed(kind)[name]
    try:
        return point.load()
    except (ImportError, AttributeError) as error:
        raise InputError(f"The {kind} {name} ({point.value}) cannot be loaded: {error}.") from error


def find(kind: str, given: Any, *calls: str) -> Any:
    """The object that a name, a class or the object itself stands for. It has one of `calls`."""
    found = look_up(kind, given) if isinstance(given, str) else given
    if not any(hasattr(found, call) for call in calls):
        raise InputError(f"{_choices(kind)}, or an object of that kind, not {given!r}.")
    try:
        return found() if isinstance(found, type) else found
    except TypeError as error:
        raise InputError(f"Give the {kind} {name_of(found)} its settings: {error}.") from error


def build(kind: str, name: str, values: Mapping[str, Any]) -> Any:
    """The part of that name, with those of `values` that are its settings."""
    part = look_up(kind, name)
    return part(**{key: values[key] for key in setting_names(part) if key in values})


def setting_names(part: Any) -> list[str]:
    return [field.name for field in fields(part) if field.init] if is_dataclass(part) else []


def owners(kind: str, setting: str) -> list[Any]:
    """Our own parts of a kind that have this setting."""
    parts = (look_up(kind, name) for name in BUILT_IN[kind])
    return [part for part in parts if setting in setting_names(part)]


def is_built_in(kind: str, thing: Any) -> bool:
    """Whether its class is one of ours. A subclass of one is not."""
    name = name_of(thing)
    return name in BUILT_IN[kind] and type(thing) is look_up(kind, name)


def name_of(thing: Any) -> str:
    if isinstance(thing, partial):
        return name_of(thing.func)
    name = getattr(thing, "name", thing)
    return name if isinstance(name, str) else getattr(thing, "__name__", type(thing).__name__)


def forget() -> None:
    """Look for entry points again, after a package was installed or removed."""
    look_up.cache_clear()
    _all_installed.cache_clear()


def _choices(kind: str) -> str:
    return f"The {kind} must be one of {', '.join(names(kind))}"


def _installed(kind: str) -> EntryPoints:
    return _all_installed().select(group=f"squicx.{kind}s")


@cache
def _all_installed() -> EntryPoints:
    """Each look reads the metadata of every installed package, so there is only one."""
    found: Any = entry_points()
    groups = (group for group in found.groups if group.startswith("squicx."))
    return EntryPoints(point for group in groups for point in found.select(group=group))
