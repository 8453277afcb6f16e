"""The files from which a fit is read back whole. None of them holds a pickle."""

import json
import math
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from numbers import Integral
from pathlib import Path
from pkgutil import resolve_name
from typing import Any
from zipfile import BadZipFile

import numpy as np
import scipy.sparse as sp

from squicx import registry
from squicx.errors import InputError
from squicx.fit import EdgeList, Fit, LogDeterminant
from squicx.io.atomic import Content, Folder
from squicx.problem.covariates import Coding
from squicx.problem.options import Settings, plain
from squicx.problem.penalty import Penalty
from squicx.problem.regression import Centre
from squicx.protocol.types import Array
from squicx.runtime.paths import user_path

# The newest that can be read. A fit is saved in the oldest that holds it, for older releases.
FORMAT = 2
_PLAIN_FORMAT = 1
FIT_FILES = (
    "fit.json",
    "precision.npz",
    "omega.npz",
    "low_rank.npz",
    "alpha.npz",
    "edge_columns.npz",
    "centre.npz",
)

_PLAIN_FIELDS = {
    "status": str,
    "certificate": str,
    "asked_certificate": str,
    "n_iter": int,
    "ranks": int,
    "notes": list,
    "names": list,
}
# A setting that came later has its default in a fit that was saved without it.
_FIRST_SETTINGS = {
    "solver",
    "backend",
    "penalize_diagonal",
    "standardize",
    "correlation",
    "missing",
}
# These modules are built on this one, so they are found only by name.
_LOADERS = {
    "comparison": "squicx.io.comparison:load_comparison",
    "joint": "squicx.io.joint:load_joint",
}
_DAMAGE = (ValueError, LookupError, TypeError, AttributeError, EOFError, BadZipFile, zlib.error)


def format_of(fit: Fit) -> int:
    """A reader of the first format would take the sparse part for the whole precision matrix."""
    return _PLAIN_FORMAT if fit.low_rank is None else FORMAT


def fit_files(fit: Fit) -> dict[str, Content]:
    """The files by name. The objective's log determinant is kept only if it is known already."""
    alpha, alpha_file = _describe_alpha(fit.alpha)
    logdet = vars(fit).get("_logdet")
    record = {
        "format": format_of(fit),
        "alpha": alpha,
        "n_samples": None if fit.n_samples is None else int(fit.n_samples),
        "kkt": _number(fit.kkt),
        "objective_offset": _number(fit._objective_offset),
        "has_log_determinant": fit.method_object.has_log_determinant,
        "log_determinant": logdet and [_number(logdet.value), bool(logdet.is_estimate)],
        "has_omega": fit.omega is not None,
        "matrices": [*fit.matrices],
        "edge_columns": [*fit.edge_columns],
        "custom": fit.custom,
        "warnings": fit.warnings,
        "shortfalls": fit.shortfalls,
        "reason": fit.reason,
        "centre": fit.centre and {"terms": fit.centre.coding.terms if fit.centre.coding else []},
        "precision_checksum": _checksum(fit.precision),
        "timings": {phase: _number(seconds) for phase, seconds in fit.timings.items()},
        "ran": {method: int(size) for method, size in fit.ran.items()},
        "history": [{key: _number(value) for key, value in line.items()} for line in fit.history],
        **{name: kind(getattr(fit, name)) for name, kind in _PLAIN_FIELDS.items()},
        **fit.settings,
    }
    matrices = {"precision": fit.precision, **fit.matrices}
    files = {f"{name}.npz": _sparse_file(matrix) for name, matrix in matrices.items()}
    if fit.low_rank is not None:
        assert fit.mu is not None
        record["low_rank"] = {"mu": _number(fit.mu), "checksum": _dense_checksum(fit.low_rank)}
        files["low_rank.npz"] = partial(np.savez, low_rank=fit.low_rank)
    if fit.edge_columns:
        edges = EdgeList.of(fit.precision)
        values = [*edges.values_of(fit.edge_columns).values()]
        files["edge_columns.npz"] = partial(np.savez, pairs=edges[:2], values=values)
    if fit.centre is not None:
        arrays = {name: getattr(fit.centre, name) for name in ("mean", "slopes", "origin")}
        files["centre.npz"] = partial(
            np.savez, **{k: v for k, v in arrays.items() if v is not None}
        )
    if alpha_file is not None:
        files["alpha.npz"] = alpha_file
    return files | {"fit.json": json.dumps(record, allow_nan=False) + "\n"}


def load(folder: Folder) -> Any:
    """Read a fit, a joint fit or a comparison from the folder that it was saved in."""
    folder = user_path(folder)
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder. Give the folder that the fit was saved in.")
    if (kind := _kind(folder)) in _LOADERS:
        return resolve_name(_LOADERS[kind])(folder)
    with explaining_damage(folder, "fit.json"):
        _check_format(folder)
        return _read_fit(folder, json.loads((folder / "fit.json").read_bytes()))


@contextmanager
def explaining_damage(folder: Path, record: str) -> Iterator[None]:
    """Around the reading of a saved result, whose own file has the name `record`."""
    try:
        yield
    except InputError:
        raise
    except OSError as error:
        raise InputError(
            f"Cannot read {error.filename or folder}, a part of the saved fit: {error.strerror}. "
            "Restore the file, or save the fit again."
        ) from error
    except _DAMAGE as error:
        cause = f"it lacks the field {error}" if isinstance(error, KeyError) else error
        raise _damaged(folder / record, cause) from error


def _kind(folder: Path) -> Any:
    """None for a single fit, and for a format too new to tell."""
    try:
        summary = json.loads((folder / "summary.json").read_bytes())
        return str(summary["kind"]) if summary["format"] == 2 else None
    except (OSError, *_DAMAGE):
        return None


def _damaged(path: Path, cause: object) -> InputError:
    return InputError(f"{path} is damaged: {cause}. Restore the file, or save the fit again.")


def _check_format(folder: Path) -> None:
    """A later format may keep other files, but it will always have its summary."""
    try:
        version = json.loads((folder / "summary.json").read_bytes())["format"]
    except (OSError, *_DAMAGE):
        version = FORMAT
    _check_version(folder, version)
    if not (folder / "fit.json").exists():
        raise InputError(
            f"{folder} holds no saved fit: it has no fit.json. "
            "Give the folder that fit.save or the command's out= wrote."
        )


def _check_version(folder: Path, version: Any) -> None:
    if isinstance(version, int | float) and version > FORMAT:
        raise InputError(
            f"{folder} was saved in format {version}, and this squicx reads up to format "
            f"{FORMAT}. Install a newer squicx."
        )
    if version not in range(_PLAIN_FORMAT, FORMAT + 1):
        raise _damaged(folder, f"{version!r} is not a format of squicx")


def _read_fit(folder: Path, record: dict[str, Any]) -> Fit:
    _check_version(folder, record["format"])
    defaults = plain(Settings())
    later = {name: defaults[name] for name in defaults.keys() - _FIRST_SETTINGS}
    record = later | {"asked_certificate": "auto"} | record | {"tol": float(record["tol"])}
    kinds = {name: type(value) for name, value in defaults.items() if value is not None}
    for name, kind in (_PLAIN_FIELDS | kinds | {"method": str}).items():
        if not isinstance(record[name], kind):
            raise TypeError(f"its {name} is not a {kind.__name__}")
    if not registry.has("method", record["method"]):
        raise InputError(
            f"{folder} holds a fit by the method {record['method']!r}, which is not installed. "
            "Install the package that declares it as an entry point in squicx.methods."
        )
    size = len(record["names"])
    precision = sp.csr_array(_read_sparse(folder / "precision.npz", size))
    if _checksum(precision) != record["precision_checksum"]:
        raise _damaged(folder / "precision.npz", "it is not the matrix that fit.json describes")
    others = record.get("matrices", ["omega"] if record["has_omega"] else [])
    if not all(map(str.isidentifier, others)):
        raise ValueError(f"its matrices {others} are not plain names")
    fit = Fit(
        precision=precision,
        matrices={
            name: sp.csr_array(_read_sparse(folder / f"{name}.npz", size)) for name in others
        },
        edge_columns=_read_columns(folder / "edge_columns.npz", record.get("edge_columns"), size),
        method_object=registry.build("method", record["method"], record),
        custom=dict(record.get("custom", {})),
        warnings=[*map(str, record.get("warnings", []))],
        shortfalls=(*map(str, record.get("shortfalls", [])),),
        reason=str(record.get("reason", "")),
        centre=_read_centre(folder / "centre.npz", record.get("centre"), size),
        alpha=_read_alpha(record["alpha"], folder / "alpha.npz", size),
        n_samples=None if record["n_samples"] is None else int(record["n_samples"]),
        kkt=float(record["kkt"]),
        timings={phase: float(seconds) for phase, seconds in record["timings"].items()},
        ran=dict(record["ran"]),
        history=[{key: _parsed(value) for key, value in h.items()} for h in record["history"]],
        _objective_offset=float(record["objective_offset"]),
        **_read_low_rank(folder / "low_rank.npz", record, size),
        **{name: record[name] for name in (*_PLAIN_FIELDS, *defaults)},
    )
    if record["has_log_determinant"] and (known := record["log_determinant"]):
        vars(fit)["_logdet"] = LogDeterminant(float(known[0]), bool(known[1]))
    return fit


def _number(value: Any) -> float | str:
    """JSON has no NaN or infinity, so they are kept as the text that `float` reads."""
    if isinstance(value, Integral):
        return int(value)
    return float(value) if math.isfinite(value) else str(float(value))


def _parsed(value: Any) -> float:
    return value if isinstance(value, int) else float(value)


def _checksum(matrix: sp.csr_array) -> int:
    indices = np.ascontiguousarray(matrix.indices, "<i8")
    return zlib.crc32(indices.data, _dense_checksum(matrix.data))


def _dense_checksum(values: Array) -> int:
    return zlib.crc32(np.ascontiguousarray(values, "<f8").ravel().data)


def _sparse_file(matrix: Any) -> Content:
    # Compressing would take longer than all else, and floats hardly shrink.
    return partial(sp.save_npz, matrix=matrix, compressed=False)


def _read_sparse(path: Path, size: int) -> Any:
    with path.open("rb") as file:
        try:
            matrix = sp.load_npz(file)
            if matrix.format != "coo":
                matrix.check_format(full_check=True)
        except (OSError, NotImplementedError, *_DAMAGE) as error:
            raise _damaged(path, "it does not hold a whole sparse matrix") from error
    if matrix.shape != (size, size):
        raise _damaged(path, f"its shape is {matrix.shape}, but fit.json names {size} variables")
    return matrix


def _read_columns(path: Path, names: list[str] | None, size: int) -> dict[str, sp.csr_array]:
    if not names:
        return {}
    with path.open("rb") as file:
        try:
            arrays = np.load(file, allow_pickle=False)
            columns, pairs = zip(names, arrays["values"], strict=True), tuple(arrays["pairs"])
            return {name: sp.csr_array((v, pairs), shape=(size, size)) for name, v in columns}
        except (OSError, *_DAMAGE) as error:
            raise _damaged(path, "it does not hold the columns of the edges") from error


def _read_low_rank(path: Path, record: dict[str, Any], size: int) -> dict[str, Any]:
    if record["format"] == _PLAIN_FORMAT:
        return {}
    mu, checksum = float(record["low_rank"]["mu"]), record["low_rank"]["checksum"]
    with path.open("rb") as file:
        try:
            low_rank = np.load(file, allow_pickle=False)["low_rank"]
            is_described = low_rank.shape[:-1] == (size,) and _dense_checksum(low_rank) == checksum
        except (OSError, *_DAMAGE) as error:
            raise _damaged(path, "it does not hold the low-rank part") from error
    if not is_described:
        raise _damaged(path, "it is not the array that fit.json describes")
    return {"low_rank": low_rank, "mu": mu}


def _read_centre(path: Path, record: dict[str, Any] | None, size: int) -> Centre | None:
    if record is None:
        return None
    terms = tuple((name, level) for name, level in record["terms"])
    with path.open("rb") as file:
        try:
            arrays = np.load(file, allow_pickle=False)
            mean, count = arrays["mean"].reshape(size), len(terms)
            if not terms:
                return Centre(mean)
            slopes, origin = arrays["slopes"].reshape(count, size), arrays["origin"].reshape(count)
            return Centre(mean, slopes, origin, Coding(terms))
        except (OSError, *_DAMAGE) as error:
            raise _damaged(path, "it does not hold the means of the variables") from error


def _describe_alpha(alpha: Any) -> tuple[dict[str, Any], Content | None]:
    if isinstance(alpha, Penalty):
        pairs = [
            [*(int(end) if isinstance(end, Integral) else str(end) for end in pair), _number(value)]
            for pair, value in alpha.pairs.items()
        ]
        record = {"form": "penalty", "default": _number(alpha.default), "pairs": pairs}
        if (entries := alpha.entries) is None:
            return record | {"has_entries": False}, None
        entries = entries if entries.format in ("csr", "csc") else sp.coo_array(entries)
        return record | {"has_entries": True}, _sparse_file(entries)
    if np.ndim(alpha) == 0:
        return {"form": "number", "value": _number(float(alpha))}, None
    labels = [*map(str, alpha.columns)] if hasattr(alpha, "columns") else None
    write = partial(np.savez_compressed, alpha=np.asarray(alpha, float))
    return {"form": "array", "labels": labels}, write


def _read_alpha(record: dict[str, Any], path: Path, size: int) -> Any:
    if record["form"] == "number":
        return float(record["value"])
    if record["form"] == "penalty":
        entries = _read_sparse(path, size) if record["has_entries"] else None
        pairs = {(a, b): float(value) for a, b, value in record["pairs"]}
        return Penalty(float(record["default"]), entries, pairs=pairs)
    with path.open("rb") as file:
        try:
            matrix = np.load(file, allow_pickle=False)["alpha"].reshape(size, size)
        except (OSError, *_DAMAGE) as error:
            raise _damaged(path, f"it does not hold a {size} x {size} array") from error
    if record["labels"] is None:
        return matrix
    import pandas as pd

    return pd.DataFrame(matrix, index=record["labels"], columns=record["labels"])
