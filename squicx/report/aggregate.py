"""A sweep's means and standard errors over its seeds."""

import math
import re
import statistics
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

SEEDS = ("seed", "dataset.seed")
_NOT_MEASURES = ("job", "n", "p", "parallel", "status", "detail", "fdr", *SEEDS)
# The measures that lead a table and a figure, of those that there are.
_LEADING = (("f1", "edges"), ("kl", "frobenius", "alpha", "n_iter"), ("seconds",))
_TITLES = {
    "f1": "F-score",
    "mcc": "MCC",
    "kl": "KL divergence",
    "frobenius": "Frobenius error",
    "spectral": "Spectral error",
    "seconds": "Time (s)",
    "compile_seconds": "Compiling (s)",
    "n_iter": "Iterations",
    "kkt": "KKT residual",
    "dataset.p": "Variables",
    "dataset.n": "Samples",
    "dataset.path": "File",
    "dataset": "Data set",
    "alpha": "Penalty",
    "fdr": "False discovery rate",
    "tol": "Tolerance",
}


class Entry(NamedTuple):
    """One job. `status` is "done" or why it fell short, and `data` says what it read."""

    number: int
    swept: dict[str, str]
    status: str
    rows: list[dict[str, Any]]
    has_page: bool
    data: str = ""


class Estimate(NamedTuple):
    """`se` is the sample's standard deviation over the root of its size, and NaN for one value."""

    mean: float = math.nan
    se: float = math.nan


@dataclass
class Group:
    """`fell_short` of the `runs` did not converge. `detail` is why a group has none."""

    labels: dict[str, str]
    runs: int
    fell_short: int
    estimates: dict[str, Estimate]
    detail: str = ""


@dataclass
class Aggregate:
    keys: list[str]
    measures: list[str]
    groups: list[Group]

    @classmethod
    def of(
        cls, entries: Sequence[Entry], listed: Sequence[list[Any]] = (), over: Sequence[str] = SEEDS
    ) -> "Aggregate":
        """A study's rows are also told apart by their text, and by columns of `listed` values."""
        counted = [entry for entry in entries if _counts(entry)]
        swept = [key for key in _names([entry.swept for entry in entries]) if key not in over]
        own = [name for name in _row_keys(counted, listed) if name not in (*swept, *over)]
        labelled = [(entry, *pair) for entry in entries for pair in _labelled(entry, swept, own)]
        keys = _names([labels for _, labels, _ in labelled])
        rows = [row for entry in counted for row in entry.rows]
        measures = [
            name
            for name in _names(rows)
            if name not in (*keys, *_NOT_MEASURES) and _is_measure([row.get(name) for row in rows])
        ]
        members: dict[tuple[str, ...], list[tuple[Entry, dict[str, Any]]]] = {}
        measured = {tuple(entry.swept.get(key) for key in swept) for entry in counted}
        for entry, labels, row in labelled:
            # A seed without results adds no row of its own beside a study's.
            if _counts(entry) or tuple(entry.swept.get(key) for key in swept) not in measured:
                members.setdefault(tuple(labels.get(key, "") for key in keys), []).append(
                    (entry, row)
                )
        groups = [
            _group(dict(zip(keys, labels, strict=True)), pairs, measures)
            for labels, pairs in members.items()
        ]
        return cls(keys, measures, groups)

    @property
    def has_repeats(self) -> bool:
        return any(group.runs > 1 for group in self.groups)

    @property
    def leading(self) -> list[str]:
        """Up to three measures: of the graph, of the matrix or the solver, and of time."""
        shown = [name for name in self.measures if self._is_informative(name)]
        found = [next((name for name in names if name in shown), None) for names in _LEADING]
        chosen = [name for name in found if name is not None]
        others = [name for name in shown if name not in (*chosen, "compile_seconds")]
        return (others[: 3 - len(chosen)] + chosen) or self.measures[:3]

    @property
    def others(self) -> list[str]:
        """The measures that follow the leading ones."""
        left_out = (*self.leading, *([] if self._is_informative("alpha") else ["alpha"]))
        return [name for name in self.measures if name not in left_out]

    def columns(self) -> dict[str, list[Any]]:
        """Those of aggregate.csv."""
        groups = self.groups
        columns: dict[str, list[Any]] = {key: [g.labels[key] for g in groups] for key in self.keys}
        columns |= {"runs": [g.runs for g in groups], "fell_short": [g.fell_short for g in groups]}
        for name in self.measures:
            columns[f"{name}_mean"] = [group.estimates[name].mean for group in groups]
            columns[f"{name}_se"] = [group.estimates[name].se for group in groups]
        has_detail = any(group.detail for group in groups)
        return columns | ({"detail": [group.detail for group in groups]} if has_detail else {})

    def brief(self) -> list[dict[str, Any]]:
        """The leading measures as text."""
        return [
            group.labels
            | {"runs": group.runs}
            | {name: " +- ".join(self.rounded(name, group)) for name in self.leading}
            for group in self.groups
        ]

    def rounded(self, name: str, group: Group) -> list[str]:
        """The mean and any error. A column has one number of decimals, if its range allows."""
        mean, se = group.estimates[name]
        if not math.isfinite(mean):
            return [] if math.isnan(mean) else [str(mean)]
        values = [mean, se] if math.isfinite(se) else [mean]
        if mean and not 1e-3 <= abs(mean) < 1e7 and name != "compile_seconds":
            return [f"{value:.1e}" if value else "0" for value in values]
        means = [abs(each.estimates[name].mean) for each in self.groups]
        least = min((each for each in means if 1e-3 <= each < 1e7), default=1.0)
        most = 4 if least < 0.01 and name != "compile_seconds" else 3
        decimals = min(max(0, 2 - math.floor(math.log10(least))), most)
        if all(each.is_integer() for each in means if math.isfinite(each)) and not self.has_repeats:
            decimals = 0
        return [f"{value:.{decimals}f}" for value in values]

    def _is_informative(self, name: str) -> bool:
        """A penalty that was given is the same everywhere, and an infinite mean cannot be drawn."""
        means = [g.estimates[name].mean for g in self.groups if g.runs and name in g.estimates]
        if name == "alpha":
            return len({*means}) > 1
        return (all if name == "kl" else any)(map(math.isfinite, means))


def title_of(name: str) -> str:
    """A key's or a measure's name as a heading."""
    words = name.replace("_", " ").strip()
    return _TITLES.get(name) or (words.capitalize() if len(name) > 1 and "." not in name else name)


def tidied(text: str) -> str:
    """A swept value without the rounding noise of Hydra's `range`, as in 0.30000000000000004."""
    is_noisy = re.fullmatch(r"-?\d+\.\d*(0{10}|9{10})\d*(e[+-]?\d+)?", text)
    return f"{float(text):.14g}" if is_noisy else text


def _counts(entry: Entry) -> bool:
    return entry.has_page and entry.status != "interrupted"


def _names(rows: Sequence[dict[str, Any]]) -> list[str]:
    return [*dict.fromkeys(name for row in rows for name in row)]


def _is_measure(values: list[Any]) -> bool:
    given = [value for value in values if value is not None]
    return bool(given) and all(isinstance(value, Real) for value in given)


def _row_keys(entries: Sequence[Entry], listed: Sequence[list[Any]]) -> list[str]:
    several = [entry.rows for entry in entries if len(entry.rows) > 1]
    keys = []
    for name in _names([row for rows in several for row in rows]):
        columns = [[row.get(name) for row in rows] for rows in several]
        if name in ("status", "detail") or not any(len({*map(str, c)}) > 1 for c in columns):
            continue
        given = [[value for value in column if value is not None] for column in columns]
        is_text = all(isinstance(value, str) for column in given for value in column)
        is_listed = all(
            any({*map(_key, column)} == {*map(_key, values)} for values in listed)
            for column in given
        )
        if is_text or is_listed or name in ("n", "p"):
            keys.append(name)
    return keys


def _key(value: Any) -> Any:
    return float(value) if isinstance(value, Real) else str(value)


def _labelled(
    entry: Entry, swept: list[str], own: list[str]
) -> list[tuple[dict[str, str], dict[str, Any]]]:
    """Rows of one job that nothing else tells apart are numbered, and never averaged together."""
    shared = {key: tidied(entry.swept.get(key, "")) for key in swept}
    labels = [
        shared | {name: "" if row.get(name) is None else str(row[name]) for name in own}
        for row in entry.rows
    ]
    if len({tuple(each.values()) for each in labels}) < len(labels):
        seen: Counter[tuple[str, ...]] = Counter()
        for each in labels:
            seen[known := tuple(each.values())] += 1
            each["row"] = str(seen[known] - 1)
    return [*zip(labels, entry.rows, strict=True)]


def _group(
    labels: dict[str, str], pairs: list[tuple[Entry, dict[str, Any]]], measures: list[str]
) -> Group:
    runs = [(entry, row) for entry, row in pairs if _counts(entry)]
    estimates = {name: _estimate([row.get(name) for _, row in runs]) for name in measures}
    entry, row = pairs[0]
    detail = "" if runs else f"{entry.status.capitalize()}. {row.get('detail', '')}".strip()
    return Group(labels, len(runs), sum(e.status != "done" for e, _ in runs), estimates, detail)


def _estimate(values: list[Any]) -> Estimate:
    known = [float(value) for value in values if value is not None and not math.isnan(value)]
    if not known:
        return Estimate()
    if len(known) == 1 or not all(map(math.isfinite, known)):
        return Estimate(sum(known) / len(known))
    return Estimate(statistics.mean(known), statistics.stdev(known) / math.sqrt(len(known)))
