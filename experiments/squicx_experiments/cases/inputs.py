"""What the case studies share in taking their data and settings."""

from pathlib import Path
from typing import Any

import numpy as np

from squicx import InputError
from squicx.protocol.types import Array
from squicx_experiments.study import Study
from squicx_experiments.workloads import why_no_real_data


def own_name(study: Study) -> str | None:
    """The file or `dataset=` that the user chose in place of the study's own data."""
    dataset = study.config.dataset
    if dataset["name"] != "file":
        return dataset["name"]
    return Path(dataset["path"]).name if dataset.get("path") else None


def check_available(names: list[str]) -> None:
    """Refuse before the first data set has taken its minutes."""
    for name in names:
        if reason := why_no_real_data(name):
            raise InputError(reason)


def complete(samples: Any, name: str) -> Array:
    """The samples as a dense array. Filling a gap from other rows would leak them."""
    if np.ndim(samples) != 2:
        raise InputError(f"{name} is a covariance matrix, but this study needs the samples.")
    values = np.asarray(samples, dtype=float)
    if len(gaps := np.argwhere(~np.isfinite(values))):
        row, column = gaps[0] + 1
        raise InputError(
            f"{name} has {len(gaps)} missing or infinite values, the first in row {row}, column "
            f"{column}. Fill them in, or leave their columns out with dataset.drop."
        )
    return values


def options(study: Study, *names: str) -> dict[str, Any]:
    """Those of the common keys that a study passes on."""
    return {name: study.options[name] for name in names if name in study.options}
