"""The settings of a single fit that bear on each other."""

from collections.abc import Iterable
from typing import Any

from squicx import registry
from squicx.arguments import choice
from squicx.cli import choices
from squicx.cli.typed import Conflict, as_conflict
from squicx.methods.base import method_and_options
from squicx.selection.select import default_criterion

# What `settle` may change, besides the groups and the method's flags.
SETTLED = (
    "alpha",
    "select",
    "selection",
    "fdr",
    "testing",
    "covariates",
    "pseudocount",
    "dropping",
    "comparing",
)
_WAYS = ("alpha", "select", "graph_file", "fdr")


def settle(values: dict[str, Any], given: set[str], is_on_ranks: bool) -> None:
    """Make `values` agree, or refuse them. `given` are the keys that the command line set."""
    _settle_method(values, given)
    _settle_reading(values, given)
    _settle_fit(values, given, is_on_ranks)
    _settle_resamples(values, given, is_on_ranks)
    _settle_groups(values)
    _settle_criterion(values, given)


def top_keys(keys: Iterable[str]) -> set[str]:
    """The top-level settings that these command-line keys change."""
    return {"tol" if key == "tolerance" else key.partition(".")[0] for key in keys}


def _settle_method(values: dict[str, Any], given: set[str]) -> None:
    """A flag that the method cannot honour gives way, unless the command line set it."""
    method = registry.look_up("method", values["method"])
    for name, reason in method.unused_options.items():
        if values[name] and name in given:
            raise Conflict(f"{reason} Leave {name} out.")
        values[name] = False
    if values["ridge"]:
        with as_conflict():
            method_and_options(method, {"ridge": values["ridge"]})
    choices.target("solver", values["solver"], values["method"])


def _settle_reading(values: dict[str, Any], given: set[str]) -> None:
    """The reader takes over what concerns a file, since it alone keeps columns of text."""
    if (dataset := values["dataset"]).get("name") != "file":
        return
    correlation = registry.look_up("correlation", values["correlation"])
    if correlation.is_compositional and dataset.get("transform") == "log_cpm":
        raise Conflict(
            f"correlation={values['correlation']} takes logs itself. Leave out dataset.transform."
        )
    is_own = "pseudocount" in registry.setting_names(correlation) or not dataset.get("transform")
    for key in ("covariates",) if is_own else ("covariates", "pseudocount"):
        if key in given and f"dataset.{key}" in given:
            raise Conflict(f"{key} and dataset.{key} are one setting here. Give only one.")
        if key in given or (values[key] is not None and f"dataset.{key}" not in given):
            dataset[key] = values[key]
        values[key] = None


def _settle_fit(values: dict[str, Any], given: set[str], is_on_ranks: bool) -> None:
    """Refuse settings that contradict each other, or that would be ignored."""
    # The command line's way to get a penalty replaces a config's.
    ways = {key for key in _WAYS if key in given and values[key] is not None}
    if "alpha" not in given and (given & {"select", "graph_file"} or "fdr" in ways):
        values["alpha"] = None
    if ways and not top_keys(given) & {"fdr", "testing"}:
        values["fdr"], values["testing"] = None, {}
    if ways and "graph_file" not in given:
        values["graph_file"] = None
    if ways - {"select"} and not top_keys(given) & {"select", "selection"}:
        values["select"], values["selection"] = None, {}
    if ways & {"graph_file", "fdr"} and "penalty_file" not in given:
        values["penalty_file"] = None
    if "bootstrap" in given and not values["bootstrap"] and "resampling" not in top_keys(given):
        values["resampling"] = {}
    is_selecting = values["select"] is not None or bool(values["selection"])
    has_alpha, has_graph = values["alpha"] is not None, values["graph_file"] is not None
    has_tests, has_pairs = values["fdr"] is not None, values["penalty_file"] is not None
    conflicts = {
        "fdr uses no penalty. Leave out alpha, select, graph_file and penalty_file.": (
            has_tests and (has_alpha or is_selecting or has_graph or has_pairs)
        ),
        "fdr gives each edge an interval, and the bootstrap needs a penalty. Leave one out.": (
            has_tests and values["bootstrap"]
        ),
        "The keys under testing are for edge tests. Add their rate, such as fdr=0.05.": (
            values["testing"] and not has_tests
        ),
        "alpha fixes the penalty and select chooses it. Give only one of them.": (
            has_alpha and is_selecting
        ),
        "graph_file refits without a penalty. Leave out alpha, select and penalty_file.": (
            has_graph and (has_alpha or is_selecting or has_pairs)
        ),
        "A checkpoint works for a single fit only. Leave it out, or give alpha.": (
            values["checkpoint"] is not None and not (has_alpha or has_graph)
        ),
        "bootstrap is the number of resamples, 2 or more, such as bootstrap=100.": (
            values["bootstrap"] == 1 or (values["resampling"] and not values["bootstrap"])
        ),
        "The bootstrap does not run under MPI. Start it without mpiexec.": (
            values["bootstrap"] and is_on_ranks
        ),
    }
    for message, holds in conflicts.items():
        if holds:
            raise Conflict(message)


def _settle_resamples(values: dict[str, Any], given: set[str], is_on_ranks: bool) -> None:
    """What repeats the whole estimation: a comparison, case dropping and `reselect`."""
    for key, group in (("stability", "dropping"), ("compare", "comparing")):
        if not values[key] and key in given and group not in top_keys(given):
            values[group] = {}
        if values[group] and not values[key]:
            raise Conflict(f"The keys under {group} are for {key}. Add {key}=1000.")
        if values[key] and values["fdr"] is not None:
            raise Conflict(f"{key} repeats a penalised fit, and fdr makes none. Leave one out.")
        if values[key] and is_on_ranks:
            raise Conflict(f"{key} does not run under MPI. Start it without mpiexec.")
    others = [key for key in ("bootstrap", "stability", "checkpoint") if values[key]]
    if values["compare"] and others:
        raise Conflict(f"{others[0]} is for one network, and compare fits two. Leave one out.")
    is_given = values["alpha"] is not None or values["graph_file"] is not None
    if values["resampling"].get("reselect") and is_given:
        raise Conflict("resampling.reselect repeats the choice of the penalty. Leave alpha out.")


def _settle_groups(values: dict[str, Any]) -> None:
    """What is for several groups, and what is for one network."""
    method = values["method"]
    if not registry.look_up("method", method).takes_groups:
        if key := next((key for key in ("window", "step") if values[key] is not None), None):
            owner = registry.owners("method", "fuse_diagonal")[0].name
            raise Conflict(f"{key} cuts the rows into groups. Add method={owner}, or leave it out.")
        return
    for key in ("fdr", "graph_file", "bootstrap", "stability", "compare"):
        if values[key]:
            raise Conflict(f"{key} is not for method={method}, which fits all groups at once.")
    if values["penalty_file"] is not None and values["alpha"] is None:
        raise Conflict(f"With method={method}, penalty_file needs an alpha for the other pairs.")


def _settle_criterion(values: dict[str, Any], given: set[str]) -> None:
    """Name the criterion, if one is to choose the penalty, and refuse the keys of any other."""
    if any(values[way] is not None for way in _WAYS if way != "select"):
        return
    has_degree = values["selection"].get("degree") is not None
    usual = (
        "degree"
        if has_degree
        else default_criterion(values["selection"].keys() & {"gamma", "refit", "noise"})
    )
    if values["compare"] and not has_degree and "noise" not in values["selection"]:
        usual = "ebic"
    criterion = values["select"] = values["select"] or usual
    choice("select", criterion, registry.BUILT_IN["criterion"])
    own = registry.setting_names(registry.look_up("criterion", criterion))
    if "degree" in own and not has_degree:
        raise Conflict("select=degree needs a target. Add one, such as selection.degree=4.")
    for key in sorted(values["selection"].keys() - {*own}):
        if f"selection.{key}" in given:
            raise Conflict(
                f"selection.{key} is for select={registry.owners('criterion', key)[0].name}, not "
                f"for select={criterion}. Change select, or leave it out."
            )
    values["selection"] = {key: value for key, value in values["selection"].items() if key in own}
