"""A fit in plain words."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from squicx.fit import EdgeList, Fit
from squicx.problem.penalty import Alpha, Penalty, penalty_level
from squicx.problem.samples import counted, listed
from squicx.report.uncertainty import Doubt
from squicx.runtime.status import Status

# Epskamp et al. (2018) advise against reading a centrality whose coefficient is lower.
_LEAST_CS = 0.25


def clipped(text: str, width: int) -> str:
    return text if len(text) <= width else text[: width - 1] + "…"


def method_name(fit: Fit) -> str:
    return _capitalised(fit.method_object.title.removeprefix("the "))


def _capitalised(text: str) -> str:
    return text[0].upper() + text[1:]


def penalty_text(alpha: Alpha) -> str:
    if (level := penalty_level(alpha)) is None:
        return "set for each pair"
    if level == math.inf:
        return "none, on a given graph"
    return f"{level:.4g}" + (" (some pairs have their own)" if _has_exceptions(alpha) else "")


def _has_exceptions(alpha: Alpha) -> bool:
    return isinstance(alpha, Penalty) and (bool(alpha.pairs) or alpha.entries is not None)


def page_title(fit: Fit, data_name: str | None) -> str:
    size = counted(len(fit.names), "variable")
    return f"{method_name(fit)} network of {clipped(data_name, 120) if data_name else size}"


def data_text(fit: Fit, name: str | None, description: str) -> str:
    """Data that have no name are known by their variables."""
    if name and description:
        return f"{name}. {description}"
    some = listed([*(clipped(variable, 40) for variable in fit.names[:5]), *fit.names[5:]], 5)
    samples = f"{counted(fit.n_samples, 'sample')} of" if fit.n_samples else "The covariance of"
    return " ".join(filter(None, [name and f"{name}.", f"{samples} {some}.", description]))


def penalty_origin(fit: Fit, reason: str, is_tested: bool) -> str:
    """`reason` is that of the search, if one chose the penalty."""
    if reason:
        return f"Chosen from the data: {reason}"
    if is_tested:
        return "None was chosen. The edges are those that passed a test, with a refit's weights."
    if penalty_level(fit.alpha) == math.inf:
        return "None was chosen. The graph was given, and only its weights were estimated."
    return f"It was given, and not chosen by a criterion: alpha {penalty_text(fit.alpha)}."


def stability_text(n_edges: int, doubt: Doubt | None, facts: Mapping[str, Any]) -> str:
    """`facts` may have the number of `resamples`."""
    if doubt is None:
        return ""
    count, sentences = len(doubt.ranking), []
    if doubt.column == "frequency" and facts.get("resamples"):
        sentences.append(f"The bootstrap has {counted(facts['resamples'], 'resample')}.")
    if not count:
        return " ".join([*sentences, f"There is no edge {doubt.phrase}."])
    sentences.append(f"Edges {doubt.phrase} are drawn dashed: {count:,} of the {n_edges:,}.")
    return " ".join(sentences)


def centrality_text(facts: Mapping[str, Any]) -> str:
    """`facts` may have the `cs` coefficients."""
    cs = {name.replace("_", " "): x for name, x in facts.get("cs", {}).items() if x == x}
    if not cs:
        return ""
    values = ", ".join(f"{name} {value:.2f}" for name, value in cs.items())
    text = (
        "The CS coefficient is the share of the rows that can be dropped while a centrality stays "
        f"much the same. From {counted(facts['cs_resamples'], 'resample')}: {values}."
    )
    if unstable := [name for name, value in cs.items() if value < _LEAST_CS]:
        text += f" Do not rank the variables by those under {_LEAST_CS}: {', '.join(unstable)}."
    return text


def size_text(fit: Fit) -> str:
    samples = f" and {counted(fit.n_samples, 'sample')}" if fit.n_samples else ""
    return counted(len(fit.names), "variable") + samples


def tests_text(fit: Fit, tests: Mapping[str, Any]) -> str:
    """`tests` is the `attrs` of the edge tests that gave the fit its graph."""
    text = (
        f"Of {counted(tests['pairs'], 'pair')} tested, {fit.n_edges:,} passed at a false discovery "
        f"rate of {tests['fdr']:g}."
    )
    if not fit.n_edges:
        return text
    false = tests["fdr"] * fit.n_edges
    return f"{text} Expect up to {false:,.{int(false < 9.5)}f} of those to be false."


def what_was_fitted(fit: Fit, edges: EdgeList, tests: Mapping[str, Any], is_chosen: bool) -> str:
    size, found, level = len(fit.names), len(edges.rows), penalty_level(fit.alpha)
    scale = "on the correlation scale" if fit.standardize else "in the data's own units"
    how = f"with the penalty alpha {penalty_text(fit.alpha)} {scale}"
    if level == math.inf:
        how = "on the edges that passed their tests" if tests else "on a given graph"
    text = f"{_capitalised(fit.method_object.title)} was fitted to {size_text(fit)}, {how}. "
    if tests and tests.get("status", "finished") != "finished":
        return text + "The tests did not finish, so it has no edges. That says nothing of the data."
    if tests:
        text += f"{tests_text(fit, tests)} "
    if not found:
        may_lower = size > 1 and level != math.inf and not is_chosen
        return text + "It found no edges." + " A smaller penalty may find some." * may_lower
    negative = int(np.count_nonzero(edges.partial_correlation < 0))
    among = f"It found {counted(found, 'edge')} among {counted(size * (size - 1) // 2, 'pair')}"
    return text + (
        f"{'By sign' if tests else among}: {found - negative:,} positive and {negative:,} "
        "negative. An edge joins two variables that are still related when all the others are held "
        "fixed. It does not show a cause."
    )


def verdict(fit: Fit) -> str:
    """Whether the fit converged, and on what evidence."""
    coverage = (
        "every entry was checked"
        if fit.certificate == "exact"
        else "the columns that look worst and a random sample of others were checked"
    )
    evidence = (
        f"The largest violation of the optimality conditions is {fit.kkt:.2g}, against a "
        f"tolerance of {fit.tol:.2g}; {coverage}."
    )
    if _is_unmeasured(fit):
        evidence = "The violation of the optimality conditions was not measured."
    if fit.converged:
        return evidence
    status = Status(fit.status)
    ending = f"The run ended early because it {status.cause}, so the edges may change."
    return f"{ending} {evidence} {status.advice}"


def _is_unmeasured(fit: Fit) -> bool:
    return fit.kkt == math.inf and fit.certificate != "exact"


def fit_facts(fit: Fit) -> dict[str, str]:
    """The lines of a fit's repr. None of them needs the covariance or the objective."""
    state = "converged" if fit.converged else f"NOT CONVERGED ({fit.status})"
    flags = {"standardised": fit.standardize, "diagonal penalised": fit.penalize_diagonal}
    settings = [penalty_text(fit.alpha), *(text for text, is_set in flags.items() if is_set)]
    kkt = "not measured" if _is_unmeasured(fit) else f"{fit.kkt:.2g} ({fit.certificate})"
    run = [f"{fit.solver} on {fit.backend}", counted(fit.n_iter, "iteration")]
    if "total" in fit.timings:
        run.append(f"{fit.timings['total']:.3g} s")
    return {
        "alpha": ", ".join(settings),
        "edges": f"{fit.n_edges:,} ({2 * fit.n_edges / len(fit.names):.3g} per variable)",
        **({} if fit.rank is None else {"factors": f"{fit.rank:,} hidden, at mu {fit.mu:.4g}"}),
        "status": f"{state}, kkt {kkt}, tol {fit.tol:.2g}",
        "solver": ", ".join(run),
    }


def fit_text(fit: Fit) -> str:
    lines = [*fit_facts(fit).items(), *(("note", note) for note in fit.notes)]
    lines += [("warning", doubt) for doubt in (*fit.shortfalls, *fit.warnings)]
    body = "".join(f"\n  {label:<7} {text}" for label, text in lines)
    return f"{method_name(fit)} fit of {size_text(fit)}{body}"
