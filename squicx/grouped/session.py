"""The way from groups to joint fits: a session for each group, and one run for all."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from squicx.distributed.marks import SAME_CALL, mark_of
from squicx.distributed.run import open_run
from squicx.errors import InputError
from squicx.fit import Fit
from squicx.joint_fit import JointFit
from squicx.methods.joint.engine import Solved
from squicx.problem.correlations.base import Correlation, correlation_of
from squicx.problem.groups import Groups, naming
from squicx.problem.options import Options, plain
from squicx.problem.penalty import Alpha
from squicx.problem.samples import Samples, listed
from squicx.problem.start import check_start
from squicx.runtime.run import Run
from squicx.session import Session


class GroupsSession:
    """The groups carry their covariates, so the options need not."""

    def __init__(self, groups: Groups, method: Any, options: Options, run: Run) -> None:
        self.method, self.options, self.run = method, replace(options, covariates=None), run
        self.members: dict[Any, Session] = {}
        self.overlap = groups.overlap
        run.team.check_same("groups", mark_of([*groups.members]), SAME_CALL)
        for group, data in _with_common_kinds(groups.members, options).items():
            with naming(group):
                self.members[group] = Session(data, method, self.options, run)
        prepared = [session.data for session in self.members.values()]
        self.names = prepared[0].names
        self.engine = method.groups_engine(prepared, self.options, run)
        self.notes = [*groups.notes, *_by_group({g: s.data.notes for g, s in self.members.items()})]
        if method.penalty == "ordered":
            self.notes.append(f"The groups are taken in the order {listed(self.members, 12)}.")

    def fit(self, alpha: Alpha, beta: float, start: Any = None) -> JointFit:
        """Never warns."""
        starts = None if start is None else self._starts(start)
        if self.run.team.size > 1:
            call = [alpha, beta, starts, self.method, plain(self.options) | {"backend": None}]
            self.run.team.check_same("call", mark_of(call), SAME_CALL)
        return self.joint_fit(alpha, beta, self.engine.solve(alpha, beta, starts))

    def joint_fit(self, alpha: Alpha, beta: float, solved: Solved) -> JointFit:
        method, fits = replace(self.method, beta=float(beta)), dict[Any, Fit]()
        for (group, session), estimate in zip(self.members.items(), solved.estimates, strict=True):
            fits[group] = replace(session.fit_of(alpha, estimate), method_object=method)
        notes = [*self.notes, *(note for each in solved.estimates for note in each.notes if note)]
        return JointFit(
            fits=fits,
            weights=self.engine.weights,
            divisors=self.engine.divisors,
            notes=[*dict.fromkeys(notes)],
        )

    def examine(self, joint: JointFit) -> None:
        """Add to the `warnings` what in each group's data may have made its edges."""
        advice = {}
        for group, session in self.members.items():
            before = len(joint[group].notes)
            session.examine(joint[group])
            advice[group] = joint[group].notes[before:]
        joint.notes += _by_group(advice)
        joint.warnings += _by_group({group: fit.warnings for group, fit in joint.items()})

    def for_each_group(self, argument: str, given: Any) -> dict[Any, Any]:
        """From a joint fit, or a mapping, list or stack of matrices."""
        if isinstance(given, Mapping) and given.keys() == self.members.keys():
            return {group: given[group] for group in self.members}
        is_listed = isinstance(given, list | tuple) or getattr(given, "ndim", 0) == 3
        if is_listed and len(given) == len(self.members):
            return dict(zip(self.members, given, strict=True))
        raise InputError(
            f"{argument} must be a joint fit of the same groups, or a matrix for each."
        )

    def _starts(self, start: Any) -> list[sp.csr_array]:
        return [
            check_start(own, self.names) for own in self.for_each_group("start", start).values()
        ]


@contextmanager
def open_groups(groups: Groups, method: Any, options: Options) -> Iterator[GroupsSession]:
    check_options(method, options)
    limits = options.threads, options.max_seconds, options.max_memory, options.progress
    with open_run(options.comm, *limits) as run:
        yield GroupsSession(groups, method, options, run)


def check_options(method: Any, options: Options) -> None:
    method.check(options)
    if options.checkpoint is not None:
        raise InputError("A checkpoint works for a fit of one data set only. Leave it out.")


def _with_common_kinds(members: dict[Any, Any], options: Options) -> dict[Any, Any]:
    """What a correlation reads off a variable, such as that it is ordinal, holds in all groups."""
    correlation, tables = correlation_of(options), [*members.values()]
    has_kinds = type(correlation).with_kinds is not Correlation.with_kinds
    if not has_kinds or not all(isinstance(table, Samples) for table in tables):
        return members
    everything = np.arange(len(tables[0].names))
    pooled = replace(
        tables[0], values=np.vstack([t.columns(everything) for t in tables]), by_row={}
    )
    kinds = correlation.with_kinds(pooled).kinds
    return {group: replace(table, kinds=kinds) for group, table in members.items()}


def _by_group(sentences: Mapping[Any, Any]) -> list[str]:
    """Each sentence once, with the groups that it is about, unless that is all of them."""
    owners: dict[str, list[Any]] = {}
    for group, own in sentences.items():
        for sentence in own:
            owners.setdefault(sentence, []).append(group)
    return [
        text if len(groups) == len(sentences) else f"In group {listed(groups)}: {text}"
        for text, groups in owners.items()
    ]
