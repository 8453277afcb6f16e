"""The result of a joint fit: a mapping from each group to its `Fit`."""

import math
import os
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from squicx.fit import Fit
from squicx.problem.penalty import Alpha
from squicx.protocol.types import Array
from squicx.runtime.status import Status

if TYPE_CHECKING:
    import pandas as pd

# Values that were exactly equal differ by about this share after a change of units.
TIE = 1e-12
_OWN_COLUMNS = ("source", "target", "kind", "difference")


@dataclass(frozen=True, eq=False)
class JointChoice:
    """How the penalties of a joint fit were chosen.

    Attributes:
        alphas, betas, scores, n_edges: For each pair of penalties that was tried, its score, where
            the lowest is best, and the pairs of variables that any group links.
        reason: Sentences on why the chosen pair won.
        status: "finished", or what cut the search short.
        noise_edges: How many of the fit's linked pairs chance would give.
    """

    criterion: str
    alphas: Array
    betas: Array
    scores: Array
    n_edges: Array
    reason: str
    status: str = "finished"
    noise_edges: float = math.nan


class Union(NamedTuple):
    """The pairs that any group links. `partial` is K x N, and `kinds` says how they compare."""

    rows: Array
    cols: Array
    partial: Array
    kinds: Array


@dataclass(eq=False, repr=False, kw_only=True)
class JointFit(Mapping[Hashable, Fit]):
    """The networks of several groups, fitted together. `joint[group]` is that group's `Fit`.

    Attributes:
        weights: Each group's weight in the objective.
        divisors: K x p, what each group's variables were divided by before the penalty applied.
        notes: Sentences on what was done to the data.
        warnings: Sentences on why the edges may not be real.
        choice: If a penalty was chosen: `alphas`, `betas` and `scores` of all that were tried,
            the `reason`, the search's `status` and `noise_edges`. Otherwise None.
    """

    fits: dict[Hashable, Fit]
    weights: Array
    divisors: Array
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    choice: JointChoice | None = None

    __eq__, __hash__ = object.__eq__, object.__hash__

    def __getitem__(self, group: Hashable) -> Fit:
        if group not in self.fits:
            raise KeyError(f"There is no group {group!r}. The groups are {[*self.fits]}.")
        return self.fits[group]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self.fits)

    def __len__(self) -> int:
        return len(self.fits)

    @property
    def _first(self) -> Fit:
        return next(iter(self.values()))

    @property
    def worst(self) -> Fit:
        """The group's fit that fell furthest short of convergence."""
        return max(self.values(), key=lambda fit: (fit.status == self.status, fit.kkt))

    @property
    def names(self) -> list[str]:
        """The variables' names."""
        return self._first.names

    @property
    def alpha(self) -> Alpha:
        """The penalty on each group's edges."""
        return self._first.alpha

    @property
    def beta(self) -> float:
        """The penalty that couples the groups."""
        return self._first.method_object.beta

    @property
    def penalty(self) -> str:
        """The kind of coupling: "group", "fused" or "ordered"."""
        return self._first.method_object.penalty

    @property
    def settings(self) -> dict[str, Any]:
        """The method's settings and the options, as plain values."""
        return self._first.settings

    @property
    def tol(self) -> float:
        """The largest `kkt` that counts as converged."""
        return self._first.tol

    @property
    def timings(self) -> dict[str, float]:
        """Seconds by phase, and their `total`."""
        return self._first.timings

    @property
    def n_iter(self) -> int:
        """The most iterations that any component took."""
        return max(fit.n_iter for fit in self.values())

    @property
    def status(self) -> str:
        """As for a `Fit`."""
        return str(Status.worst(Status(fit.status) for fit in self.values()))

    @property
    def converged(self) -> bool:
        """Whether a minimum exists and `kkt <= tol`."""
        return self.status == "converged"

    @property
    def kkt(self) -> float:
        """The largest violation of the joint optimality conditions."""
        return max(fit.kkt for fit in self.values())

    @property
    def certificate(self) -> str:
        """As for a `Fit`. Coupled groups always get an exact one."""
        return "exact" if all(fit.certificate == "exact" for fit in self.values()) else "sampled"

    @property
    def objective(self) -> float:
        """The value that was minimised; that of the standardised problem if `standardize`."""
        return float(self.weights @ [fit.objective for fit in self.values()])

    @property
    def n_edges(self) -> int:
        """The number of pairs of variables that any group links."""
        return len(self.union.rows)

    @cached_property
    def union(self) -> Union:
        """The `rows` and `cols` of the pairs that any group links, as arrays. Provisional."""
        size, fits = len(self.names), [*self.values()]
        keys = [rows.astype(np.int64) * size + cols for rows, cols in map(Fit.pairs, fits)]
        rows, cols = np.divmod(np.unique(np.concatenate(keys)), size)
        T = np.array([fit.precision[rows, cols] if len(rows) else [] for fit in fits])
        roots = np.array([fit.precision.diagonal() ** -0.5 for fit in fits])
        penalised = T * self.divisors[:, rows] * self.divisors[:, cols]
        is_equal = np.ptp(penalised, axis=0) <= TIE * np.abs(penalised).max(axis=0)
        kinds = np.select(
            [(T == 0).any(axis=0), (T > 0).any(axis=0) & (T < 0).any(axis=0), ~is_equal],
            ["presence", "sign", "weight"],
            "equal",
        )
        return Union(rows, cols, 0.0 - T * roots[:, rows] * roots[:, cols], kinds)

    def edges(self) -> "pd.DataFrame":
        """Each group's `edges()` in turn, with its `group`, and whether all have it: `shared`."""
        import pandas as pd

        names, union = np.array(self.names, object), self.union
        is_shared = union.kinds != "presence"
        shared = pd.MultiIndex.from_arrays([names[ends[is_shared]] for ends in union[:2]])
        tables = []
        for group, fit in self.items():
            table = fit.edges()
            table.insert(0, "group", [group] * len(table))
            table["shared"] = pd.MultiIndex.from_frame(table[["source", "target"]]).isin(shared)
            tables.append(table)
        return pd.concat([table for table in tables if len(table)] or tables, ignore_index=True)

    def differences(self) -> "pd.DataFrame":
        """The pairs whose entries are not the same in all groups, the largest `difference` first.

        That is the range of their partial correlations, which follow in a column for each group.
        `kind` is "presence" if some group lacks the edge, or else "sign" or "weight". The group
        penalty never makes weights equal, so it lists every edge. None of this is a test.
        """
        import pandas as pd

        rows, cols, partial, kinds = self.union
        names, ranges = np.array(self.names, object), np.ptp(partial, axis=0)
        order = np.argsort(-ranges, kind="stable")
        order = order[kinds[order] != "equal"]
        own = names[rows[order]], names[cols[order]], kinds[order].astype(object), ranges[order]
        headings = [f"{group} (group)" if group in _OWN_COLUMNS else group for group in self]
        return pd.DataFrame(
            dict(zip([*_OWN_COLUMNS, *headings], [*own, *partial[:, order]], strict=True))
        )

    def save(self, folder: str | os.PathLike[str], *, exports: bool = True) -> None:
        """Write the same files as the command line does. `squicx.load` reads them back.

        `exports=False` leaves out the tables, graphs and reports.
        """
        from squicx.io.joint import write_joint

        write_joint(self, folder, exports=exports)

    def __repr__(self) -> str:
        from squicx.report.joint import joint_text

        return joint_text(self)
