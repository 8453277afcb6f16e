"""What a fit's settings ask of the data: a penalty, its fit and its resamples, in one session."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import scipy.sparse as sp

from squicx import registry
from squicx.api import shortfall
from squicx.backend import find_backend
from squicx.cli import choices
from squicx.cli.config import Config, Job
from squicx.cli.typed import as_conflict
from squicx.distributed.first_rank import on_first_rank
from squicx.errors import InputError
from squicx.fit import Fit, pairs_in, with_bootstrap, with_columns
from squicx.grouped.score import JointCriterion
from squicx.grouped.session import check_options
from squicx.inference.bootstrap import Bootstrap
from squicx.inference.compare import Permuting, criterion_for
from squicx.inference.edge_tests import EdgeTests
from squicx.inference.factors import check_correlation
from squicx.inference.refit import UnfinishedRefit, refit_column, weighted
from squicx.inference.stability import CaseDropping, CentralityStability
from squicx.methods.base import Method, method_and_options
from squicx.problem.correlations.base import correlation_of, find_correlation
from squicx.problem.options import Options
from squicx.problem.samples import Samples
from squicx.selection.criteria.base import Criterion
from squicx.selection.select import Choice, choose, make_criterion
from squicx.session import Session


@dataclass
class Findings:
    """`resampling` and `tests` are the `attrs` of those tables.

    Each of the `complaints` is a few sentences on work that fell short. `status` is the first
    thing that did, or else "converged". `path` has the estimates of a search, by falling penalty.
    """

    fit: Fit
    status: str
    choice: Choice | None = None
    path: list[sp.csr_array] = field(default_factory=list)
    resampling: dict[str, Any] = field(default_factory=dict)
    tests: dict[str, Any] = field(default_factory=dict)
    complaints: list[str] = field(default_factory=list)
    stability: CentralityStability | None = None

    def add_step(self, status: str, sentences: list[str]) -> None:
        self.complaints += [" ".join(sentences)] if sentences else []
        self.status = self.status if status == "finished" else str(status)

    def add_shortfall(self, *sentences: str) -> None:
        self.fit = replace(self.fit, shortfalls=(*self.fit.shortfalls, " ".join(sentences)))


@dataclass(frozen=True)
class Analysis:
    """Making one checks every setting, so that none is refused after the fit."""

    method: Method
    options: Options
    criterion: Criterion | None
    tests: EdgeTests | None
    bootstrap: Bootstrap | None
    has_refit: bool
    dropping: CaseDropping | None = None
    permuting: Permuting | None = None

    @classmethod
    def of(cls, job: Job) -> "Analysis":
        config = job.config
        given = choices.fit_options(job) | {"comm": job.comm and job.team}
        method, options = method_and_options(config.method, given)
        find_correlation(config.correlation)
        find_backend(options.backend)
        tests = None if config.fdr is None else EdgeTests(config.fdr, **config.testing)
        with as_conflict():
            method.check(options)
            correlation = correlation_of(options)
            if tests is not None:
                if method.why_no_tests:
                    raise InputError(method.why_no_tests)
                check_correlation(correlation)
            if method.takes_groups:
                joint_criterion(config)
                check_options(method, options)
        make = criterion_for if config.compare else make_criterion
        criterion = make(config.select, config.selection) if config.select else None
        bootstrap = Bootstrap(config.bootstrap, **config.resampling) if config.bootstrap else None
        dropping = CaseDropping(config.stability, **config.dropping) if config.stability else None
        permuting = Permuting(config.compare, **config.comparing) if config.compare else None
        return cls(
            method, options, criterion, tests, bootstrap, config.refit_column, dropping, permuting
        )

    def run(self, data: Any, alpha: Any, covariates: Any = None) -> Findings:
        """With a criterion, `alpha` is None or a penalty whose entries stay fixed."""
        own = self if covariates is None else self._with(covariates=covariates)
        if (self.criterion is None and self.tests is None) or self.options.comm is None:
            return own._run(data, alpha)
        run: Callable[..., Findings] = own._with(comm=None)._run
        return on_first_rank(run)(data, alpha, comm=self.options.comm)

    def _with(self, **options: Any) -> "Analysis":
        return replace(self, options=replace(self.options, **options))

    def _run(self, data: Any, alpha: Any) -> Findings:
        with Session(data, self.method, self.options) as session:
            samples = self.bootstrap and self.bootstrap.samples(session)
            if self.dropping:
                samples = self.dropping.samples(session)
            if self.tests is not None:
                return _tested(session, self.tests)
            if self.criterion is None:
                found = _fitted(session, session.fit(alpha))
            else:
                found = _chosen(session, self.criterion, alpha)
                session = self.criterion.cache.session  # It has the method's chosen settings.
            refit = _refit(found, session) if found.choice and self.has_refit else {}
            if self.bootstrap and samples:
                _resample(found, session, samples, self.bootstrap)
            if self.dropping and samples:
                _drop_cases(found, session, samples, self.dropping)
        # The refit's column comes last, so that the bootstrap's keep their places in edges.csv.
        found.fit = replace(found.fit, edge_columns=found.fit.edge_columns | refit)
        return found


def joint_criterion(config: Config) -> JointCriterion:
    if key := min(
        config.selection.keys() - {*registry.setting_names(JointCriterion)}, default=None
    ):
        raise InputError(f"selection.{key} is for the fit of one data set. Leave it out.")
    return JointCriterion(config.select or "auto", **config.selection)


def _fitted(session: Session, fit: Fit) -> Findings:
    session.examine(fit)
    return Findings(fit, fit.status, complaints=[] if fit.converged else [shortfall(fit)])


def _chosen(session: Session, criterion: Criterion, penalty: Any) -> Findings:
    choice, complaints = choose(session, criterion, penalty)
    fits = criterion.cache.fits
    path = [fits[level].precision for level in sorted(fits, reverse=True)]
    found = Findings(choice.fit, choice.fit.status, choice, path)
    found.add_step(choice.status, complaints)
    return found


def _refit(found: Findings, session: Session) -> dict[str, sp.csr_array]:
    if found.status != "converged":
        return {}
    try:
        return {"refit_partial_correlation": refit_column(session, found.fit)}
    except InputError as error:
        found.fit.notes.append(note := f"The edges have no refit column. {error}")
        if session.run.stop_status or isinstance(error, UnfinishedRefit):
            found.add_shortfall(note)
        found.add_step(session.run.stop_status or "finished", [])
        return {}


def _tested(session: Session, tests: EdgeTests) -> Findings:
    table, complaints = tests.run(session)
    found = _fitted(session, weighted(session, pairs_in(table, session.data.names)))
    # The interval is around the test's own estimate, which is not the refit's.
    table = table.rename(columns={"partial_correlation": "tested_partial_correlation"})
    found.fit = with_columns(found.fit, table, table.columns[2:])
    found.fit.notes = [*dict.fromkeys([*found.fit.notes, *table.attrs["notes"]])]
    found.fit.warnings = [*dict.fromkeys([*found.fit.warnings, *table.attrs["warnings"]])]
    found.tests = table.attrs
    if complaints:
        found.add_shortfall("The edge tests fell short.", *complaints)
    found.add_step(table.attrs["status"], complaints)
    return found


def _resample(found: Findings, session: Session, samples: Samples, bootstrap: Bootstrap) -> None:
    try:
        table, complaints = bootstrap.run(session, samples, found.fit, found.choice)
    except InputError as error:  # The fit is worth keeping.
        found.resampling, complaints = {"resamples": 0, "status": "no_resample"}, [str(error)]
        found.add_shortfall("The bootstrap fell short.", *complaints)
    else:
        found.fit, found.resampling = with_bootstrap(found.fit, table), table.attrs
    is_first = found.choice is None or found.choice.status == "finished"
    found.add_step(found.resampling["status"] if is_first else "finished", complaints)


def _drop_cases(found: Findings, session: Session, samples: Samples, plan: CaseDropping) -> None:
    try:
        found.stability, complaints = plan.run(session, samples, found.fit, found.choice)
        status, notes = found.stability.status, found.stability.notes
    except InputError as error:  # The fit is worth keeping.
        status, notes, complaints = "no_resample", [], [str(error)]
    found.fit = replace(found.fit, notes=[*found.fit.notes, *notes])
    if complaints:
        found.add_shortfall("The centralities' stability fell short.", *complaints)
    found.add_step(status if found.status == "converged" else "finished", complaints)
