"""The real data sets that ship with the package. Credits and licences: data/NOTICE.md."""

from importlib.resources import files
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from squicx.protocol.types import Array

if TYPE_CHECKING:
    import pandas as pd


class Example(NamedTuple):
    """Samples in rows, the variables' names, and each sample's class where there is one."""

    samples: Array
    names: list[str]
    labels: Array | None

    def frame(self) -> "pd.DataFrame":
        """The samples with their names, which a fit then keeps."""
        import pandas as pd

        return pd.DataFrame(self.samples, columns=self.names)


def khan() -> Example:
    """Log expression of 2,308 genes in 83 tumours of four types (Khan et al. 2001)."""
    return _load("khan")


def sachs() -> Example:
    """Levels of 11 signalling molecules in 7,466 cells, not logged (Sachs et al. 2005)."""
    return _load("sachs")


def nitime_roi() -> Example:
    """250 fMRI time points of 3 nuisance signals and 28 brain regions (Rokem et al. 2009)."""
    return _load("nitime_roi")


def _load(name: str) -> Example:
    with (files(__package__) / "data" / f"{name}.npz").open("rb") as file, np.load(file) as arrays:
        return Example(arrays["X"].astype(float), arrays["names"].tolist(), arrays.get("labels"))
