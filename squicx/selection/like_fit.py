"""Data and settings made to match an earlier fit, for its refit, its bootstrap and its score."""

from dataclasses import replace
from typing import Any

import numpy as np

from squicx import registry
from squicx.errors import InputError
from squicx.fit import Fit
from squicx.joint_fit import JointFit
from squicx.methods.base import Method, method_and_options
from squicx.methods.glasso.method import Glasso
from squicx.problem.covariates import with_covariates
from squicx.problem.options import Options, plain
from squicx.problem.prepare import Covariance
from squicx.problem.samples import Samples, as_samples, listed, numbered
from squicx.protocol.types import Array
from squicx.session import Session


def fit_in(given: Any) -> Fit | None:
    """The fit itself, or that of a choice."""
    fit = given if isinstance(given, Fit) else getattr(given, "fit", None)
    return fit if isinstance(fit, Fit) else None


def settings_of(fit: Fit, changes: dict[str, Any]) -> tuple[Method, Options]:
    """A fit keeps only the names of objects. All solvers give one answer, so ours stands in."""
    if changes.get("checkpoint") is not None:
        raise InputError("A checkpoint works for a single fit only. Leave it out, or give alpha.")
    own = plain(fit) | {"certificate": fit.asked_certificate}
    if "solver" in fit.custom or not registry.has(fit.method_object.solver_kind, fit.solver):
        own["solver"] = "auto"
    if not registry.has("backend", fit.backend):
        del own["backend"]
    if "correlation" in changes:
        own["pseudocount"] = None
        if registry.name_of(changes["correlation"]) != fit.correlation:
            own["ordinal"] = None
    elif "correlation" in fit.custom and not registry.has("correlation", fit.correlation):
        raise InputError(
            f"The fit was made with the correlation {fit.custom['correlation']}, of which it keeps "
            "only the name. Pass the object again, as correlation=."
        )
    if is_of_a_group(fit):  # Alone, it is refitted and scored as any Gaussian model is.
        return method_and_options(Glasso(), own | {"solver": "auto"} | changes)
    return method_and_options(fit.method_object, own | changes)


def is_of_a_group(fit: Fit) -> bool:
    return fit.method_object.takes_groups and bool(fit.method_object.beta)


def check_repeatable(given: Any) -> None:
    """Refuse what resamples of one data set cannot repeat."""
    if isinstance(given, JointFit) or ((fit := fit_in(given)) and is_of_a_group(fit)):
        raise InputError(
            "A joint fit depends on all its groups, so resampling one cannot repeat it. Fit the "
            "group alone, or test two groups with squicx.compare."
        )


def session_like(data: Any, fit: Fit, changes: dict[str, Any]) -> Session:
    """One with the fit's settings, but for `changes`, and with its variables in their order."""
    method, options = settings_of(fit, changes)
    if "covariates" not in changes and (coding := fit.centre and fit.centre.coding):
        options = replace(options, covariates=coding.found_in(data))
    if isinstance(data, Covariance):
        return Session(_covariance_like(data, fit), method, options)
    if options.covariates is not None:
        data = with_covariates(data, options.covariates, options.missing)
    return Session(columns_like(as_samples(data), fit), method, replace(options, covariates=None))


def columns_like(samples: Samples, fit: Fit) -> Samples:
    """Named columns are matched by name, and others by position."""
    names = fit.names
    if samples.names == names:
        return samples
    if samples.is_named and {*names} <= {*samples.names}:
        return samples.among(_places(names, samples.names))
    if samples.is_named and names != numbered(len(names)):
        known = {*samples.names}
        absent = listed(repr(name) for name in names if name not in known)
        raise InputError(f"The data lack some of the fit's variables: {absent}.")
    if len(samples.names) != len(names):
        raise InputError(
            f"The data have {len(samples.names):,} variables, but the fit has {len(names):,}."
        )
    return replace(samples, names=names)


def _covariance_like(data: Covariance, fit: Fit) -> Covariance:
    whole = as_samples(data.S)
    matched = columns_like(whole, fit)
    if matched.values is not whole.values:
        matched = replace(matched, values=matched.values[_places(fit.names, whole.names)])
    return replace(data, S=matched)


def _places(names: list[str], labels: list[str]) -> Array:
    places = {label: k for k, label in enumerate(labels)}
    return np.array([places[name] for name in names])
