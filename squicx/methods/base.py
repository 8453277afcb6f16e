"""A method: an objective with its rules and its likelihood, and the engine that minimises it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
import scipy.sparse as sp

from squicx import arguments, registry
from squicx.backend import find_backend, missing_calls
from squicx.errors import InputError
from squicx.fit import Fit, LogDeterminant
from squicx.linalg import inverse_logdet
from squicx.methods.convergence import Certificate, Goal
from squicx.problem.correlations.base import Prepared
from squicx.problem.options import Options
from squicx.problem.penalty import Alpha
from squicx.problem.sources.base import Source
from squicx.protocol.types import Array
from squicx.runtime.run import Run
from squicx.runtime.status import Status

# Called after each step of a solver with a function that gives the precision matrix so far.
OnStep = Callable[[Callable[[], sp.csr_array]], None]


@dataclass
class Estimate:
    """What an engine found. The fields are those of a `Fit`, which the session makes of it.

    `objective` leaves out `-logdet precision`, where the method has that term.
    """

    precision: sp.csr_array
    certificate: Certificate
    objective: float
    status: Status = Status.CONVERGED
    history: list[dict[str, float]] = field(default_factory=list)
    ran: dict[str, int] = field(default_factory=dict)
    notes: Sequence[str] = ()
    matrices: dict[str, sp.csr_array] = field(default_factory=dict)
    low_rank: Array | None = None
    mu: float | None = None


class Entering(NamedTuple):
    """The correlations and units whose `entry_levels` are where pairs join the empty graph."""

    source: Source
    units: Array


class Moments(NamedTuple):
    """Some centred rows: `trace(M)` is the mean of x' M x over them.

    `divisors` are what the fit divided each variable by before it applied the penalty.
    """

    trace: Callable[[sp.csr_array], float]
    divisors: Array


class FitTable(NamedTuple):
    """A section of the report: a `sentence` on how to read it, and columns of equal length.

    Columns of floats are shaded by sign and size, on one scale, but for those named in
    `unshaded`. A long table is cut short, so the rows that matter most come first.
    """

    title: str
    sentence: str
    columns: Mapping[str, Sequence[Any] | Array]
    unshaded: tuple[str, ...] = ()


class Engine(ABC):
    """One method on one data set, at one penalty after another. It certifies its own answers.

    `units` are the standard deviations on the scale that the penalty is applied on, and
    `divisors` bring the data to that scale.
    """

    # Set once `refit_loss` has become an approximation, which compares only with its like.
    approximates_refits = False

    def __init__(self, method: Any, data: Prepared, options: Options, run: Run) -> None:
        self.method, self.data, self.options, self.run = method, data, options, run
        self.solver, self.backend = method.solver(options.solver), find_backend(options.backend)
        self.goal = Goal(options.tol, options.max_iter, options.seed, options.certificate)
        self.units = np.ones(len(data.scale)) if options.standardize else data.scale
        self.divisors = data.scale / self.units

    @abstractmethod
    def solve(self, alpha: Alpha, start: sp.csr_array | None, on_step: OnStep | None) -> Estimate:
        """Never warns. At a limit of the run, it returns the best answer so far."""

    @abstractmethod
    def certify(self, alpha: Alpha, precision: sp.csr_array) -> float:
        """The exact `kkt` of a symmetric matrix with a positive diagonal, in the data's units."""

    @property
    def entering(self) -> Entering:
        """The data's own, unless the model explains a part of them without any edge."""
        return Entering(self.data.source, self.units)

    @property
    def settled_method(self) -> "Method":
        """The method with what it read off these data filled in, for resamples to share."""
        return self.method

    def screen(self, alpha: Alpha) -> None:
        """Do once what this penalty and all larger ones can share. May raise `Stopped`."""
        return

    def refit_loss(
        self, pairs: tuple[Array, Array], is_enough: Callable[[float, float], bool]
    ) -> float | None:
        """EBIC's loss for the unpenalised fit on a graph, or None if that takes the fit itself.

        `is_enough(loss, rest)` ends the work, given an estimate of how far the loss may yet rise.
        """
        return None

    def refit_loss_from(
        self, fit: Fit, pairs: tuple[Array, Array], is_enough: Callable[[float, float], bool]
    ) -> float | None:
        """`refit_loss`, for a model that is more than its graph and so needs the scored fit."""
        return self.refit_loss(pairs, is_enough)

    def refit_start(self, pairs: tuple[Array, Array]) -> sp.csr_array | None:
        """A quick way to, or near, the unpenalised fit on a graph. May raise `Stopped`."""
        return None


@dataclass(frozen=True)
class Method(ABC):
    """An estimator. Its fields are its own settings, and the defaults are a Gaussian model's.

    Attributes:
        title: Its name within a sentence.
        likelihood: What `nll` is the negative log of.
        ebic_weight: EBIC's loss is this multiple of `nll`.
        has_log_determinant: Whether the objective has the term `-logdet precision`.
        unused_options: For each flag of `Options` that it cannot honour, the reason.
        solver_kind: Where the registry has its solvers, if it has a choice of them.
        takes_groups: Whether it fits several data sets at once, through its `groups_engine`.
        why_no_tests: The reason, if edge tests would not be tests of its edges.
        cheap_degree: The mean degree past which even a small problem's fits are costly.
    """

    name: ClassVar[str]
    title: ClassVar[str]
    likelihood: ClassVar[str] = "likelihood"
    ebic_weight: ClassVar[int] = 2
    has_log_determinant: ClassVar[bool] = False
    unused_options: ClassVar[dict[str, str]] = {}
    solver_kind: ClassVar[str] = ""
    takes_groups: ClassVar[bool] = False
    why_no_tests: ClassVar[str] = ""
    cheap_degree: ClassVar[float] = math.inf

    @abstractmethod
    def engine(self, data: Prepared, options: Options, run: Run) -> Engine:
        """What solves this method's problems on these data."""

    @abstractmethod
    def entry_levels(self, correlations: Array, left: Array, right: Array) -> Array:
        """The penalty under which each pair, with these `units`, joins the empty graph."""

    def solver(self, given: Any) -> Any:
        """The solver object that a `solver=` argument stands for."""
        return arguments.choice(f"The solver of {self.title}", given, ("auto",))

    def check(self, options: Options) -> None:
        """Refuse what it cannot do. This comes before any data are read."""
        for name, reason in self.unused_options.items():
            if getattr(options, name):
                raise InputError(f"{reason} Leave {name} out.")
        solver, backend = self.solver(options.solver), find_backend(options.backend)
        if lacking := missing_calls(backend, getattr(solver, "needs", ())):
            raise InputError(
                f"The solver {registry.name_of(solver)} needs {', '.join(lacking)}, which the "
                f"backend {registry.name_of(backend)} does not have. Change one of them."
            )

    def variants(self, engine: Any) -> Sequence[Iterator["Method"]]:
        """What a search compares, where one of its own settings was left to be chosen.

        Each series is followed for as long as it brings a new best score.
        """
        return []

    def nll(self, fit: Fit, rows: Moments) -> float:
        """The negative log-likelihood of a row, on average, whether trained on or held out."""
        constant = len(fit.names) * math.log(2 * math.pi)
        return (rows.trace(fit.marginal_precision) - fit.log_determinant + constant) / 2

    def n_parameters(self, fit: Fit) -> float:
        """Those that EBIC charges for."""
        return fit.n_edges

    def covariance(self, fit: Fit) -> sp.csr_array:
        """What `fit.covariance` gives."""
        return inverse_logdet.invert(fit.precision)

    def log_determinant(self, fit: Fit) -> LogDeterminant:
        """That of the fit's precision matrix, and whether it had to be estimated."""
        return inverse_logdet.log_determinant(fit.precision)

    def tables(self, fit: Fit) -> Sequence[FitTable]:
        """What the report shows of a fit besides its graph."""
        return ()


def method_and_options(method: Any, given: dict[str, Any]) -> tuple[Method, Options]:
    """Sort keyword arguments into the method's own settings and the options of any fit."""
    if isinstance(method, str) and not registry.has("method", method):
        choices = " or ".join(registry.names("method"))
        raise InputError(f"There is no method {method!r}. Choose {choices}.")
    found = registry.look_up("method", method) if isinstance(method, str) else method
    own, shared = registry.setting_names(found), registry.setting_names(Options)
    if name := min(given.keys() - {*own, *shared}, default=None):
        owner = next(iter(registry.owners("method", name)), None)
        raise InputError(
            f"Only {owner.title} has a {name}. Leave it out, or set method={owner.name}."
            if owner
            else f"There is no option {name!r} here. A fit's options are {', '.join(shared)}."
        )
    if settings := {name: given[name] for name in own if name in given}:
        found = found(**settings) if isinstance(found, type) else replace(found, **settings)
    options = Options(**{name: given[name] for name in shared if name in given})
    return registry.find("method", found, "engine"), options
