"""What a correlation is, and the prepared data that it gives."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple

from squicx import registry
from squicx.errors import InputError
from squicx.problem.options import Settings
from squicx.problem.regression import Centre
from squicx.problem.samples import Samples
from squicx.problem.sources.base import Source
from squicx.protocol.types import Array
from squicx.runtime.run import Run

# The options that only some correlation takes, and what to do about them under another.
OWN_OPTIONS = {
    "pseudocount": "Leave it out, or give it where the file is read.",
    "ordinal": "Leave it out, or change the correlation.",
}


@dataclass(frozen=True, eq=False)
class Prepared:
    """Checked data: S is `diag(scale) @ source @ diag(scale)`.

    `notes` are sentences for the user on what was done to the data. `n_effective` is how many
    independent rows the samples are worth, where that is fewer than there are. `centre` is what
    was taken off each row, where that serves for new rows too. `samples` are the checked ones.
    `settled` are options as these data decided them, which a fit keeps for its refits.
    """

    source: Source
    scale: Array
    names: list[str]
    n_samples: int | None
    notes: tuple[str, ...] = ()
    n_effective: float | None = None
    centre: Centre | None = None
    samples: Samples | None = None
    settled: Mapping[str, Any] = field(default_factory=dict)


class Additive(NamedTuple):
    """Samples on the scale where the effect of a covariate adds to them.

    `columns` gives some variables as a new, dense n x k array. `correlation` makes the same S of
    those, and `notes` say how they were made.
    """

    columns: Callable[[Array], Array]
    correlation: "Correlation"
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Correlation(ABC):
    """A way to get S from samples. Its fields are its own settings.

    Attributes:
        is_by_variable: Whether it gives complete, dense columns a `SampleSource` whose rows each
            depend on one variable. MPI ranks then prepare their slices alone.
        has_units: Whether `scale` holds standard deviations, and not ones.
        allows_constant: Whether a column that is constant in a resample still has a correlation.
        is_covariance: Whether S is the covariance of the values as they are.
        is_compositional: Whether its additive values sum to zero in each row.
    """

    name: ClassVar[str]
    is_by_variable: ClassVar[bool] = False
    has_units: ClassVar[bool] = False
    allows_constant: ClassVar[bool] = False
    is_covariance: ClassVar[bool] = False
    is_compositional: ClassVar[bool] = False

    @abstractmethod
    def prepare(self, samples: Samples, run: Run) -> Prepared:
        """No column is constant or infinite. NaN marks a gap, if `missing` is "pairwise"."""

    def prepare_unchecked(self, samples: Samples, run: Run) -> Prepared | None:
        """A short cut past the checks of the values, or None to have them checked."""
        return None

    def with_kinds(self, samples: Samples) -> Samples:
        """The checked samples, with any `kinds` that their folds and resamples are to keep."""
        return samples

    def additive(self, samples: Samples) -> Additive:
        """What covariates are removed from, and what surrogate data are made of."""
        return Additive(samples.columns, self)

    def pair_cost(self, n: int) -> float:
        """Roughly the multiplications in one entry of S. It bounds the work on surrogate data."""
        return n


def find_correlation(correlation: Any) -> Correlation:
    return registry.find("correlation", correlation, "prepare")


def correlation_of(options: Settings) -> Correlation:
    """That of the options, with those of them that are its own settings."""
    found = find_correlation(options.correlation)
    for key, advice in OWN_OPTIONS.items():
        if (value := getattr(options, key)) is None:
            continue
        if key not in registry.setting_names(found):
            raise InputError(
                f"{key} is for correlation={registry.owners('correlation', key)[0].name!r}, and "
                f"not for {registry.name_of(found)!r}. {advice}"
            )
        found = replace(found, **{key: value})
    return found
