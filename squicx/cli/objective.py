"""The numbers that a sweep's `objective` can name."""

import math
from collections.abc import Sequence
from typing import Any

from squicx import registry
from squicx.arguments import no_such
from squicx.cli.config import Job
from squicx.errors import InputError

_OF_A_TRUTH = (
    "f1",
    "precision",
    "recall",
    "mcc",
    "frobenius",
    "spectral",
    "kl",
    "average_precision",
)
# Those of a fit's summary.json and of its row. A test holds this to what fits write.
_OF_A_FIT = (
    *_OF_A_TRUTH,
    *("edges", "alpha", "fdr", "kkt", "n_iter", "converged"),
    *("seconds", "compile_seconds", "n", "p"),
    *("noise_edges", "selection.noise_edges", "selection.alpha"),
    *("resamples", "subsamples", "chance_frequency"),
    *("strength_difference", "strength_p_value", "max_edge_difference", "structure_p_value"),
    *("permutations", "paired"),
    *("tol", "max_iter", "ridge", "pseudocount", "seed", "penalize_diagonal", "standardize"),
    "ordinal",
    *("format", "ranks", "parallel", "threads", "max_memory"),
)
# What lies under these depends on the solver and the data.
_OPEN_GROUPS = ("timings.", "ran.", "tests.", "cs.", "cs_", "first.", "second.")


def check(key: str, jobs: Sequence[Job]) -> None:
    """Refuse what no job could give. A study's numbers are known only once it has run."""
    configs = [job.config for job in jobs]
    if key.startswith(_OPEN_GROUPS) or any(
        config.study or config.method not in registry.BUILT_IN["method"] for config in configs
    ):
        return
    methods = (registry.look_up("method", config.method) for config in configs)
    own = (name for method in methods for name in registry.setting_names(method))
    if key not in (known := {*_OF_A_FIT, *own}):
        raise refusal(key, [*known])
    if key in _OF_A_TRUTH and all(
        config.dataset.get("name") == "file" and "_target_" not in config.dataset
        for config in configs
    ):
        raise InputError(
            f"objective={key} needs the true graph, which a file does not have. Use generated "
            "data, or another objective."
        )


def refusal(key: str, known: Sequence[str]) -> InputError:
    return InputError(f"objective must name a number in summary.json. {no_such('key', key, known)}")


def numbers_in(tree: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Dots lead into groups: `timings.total`."""
    found: dict[str, Any] = {}
    for name, value in tree.items():
        if isinstance(value, dict):
            found |= numbers_in(value, f"{prefix}{name}.")
        elif value is None or (isinstance(value, int | float) and not math.isnan(value)):
            found[f"{prefix}{name}"] = value
    return found
