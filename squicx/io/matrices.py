"""Whether a sheet holds a covariance or correlation matrix, and not samples."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from squicx.errors import InputError
from squicx.io.readers.sheet import Sheet
from squicx.io.table import ReadOptions, Table, as_words
from squicx.io.variables import choose, narrowed
from squicx.problem.precomputed import looks_like_covariance
from squicx.problem.prepare import Covariance


def as_covariance(sheet: Sheet, options: ReadOptions) -> Table | None:
    """The sheet as a covariance matrix, if it is one."""
    is_declared = options.n_samples is not None
    table = _square_table(sheet, options) if is_declared or not sp.issparse(sheet.values) else None
    if table is None:
        if sheet.is_matrix:
            raise InputError(
                "This is a matrix of correlations, but other columns or gaps keep it from being "
                "square. Keep only the matrix, and give its sample size as dataset.n_samples."
            )
        if is_declared:
            raise InputError(
                "dataset.n_samples goes with a covariance or correlation matrix, but this table "
                "is not square. Complete the matrix, or leave the option out."
            )
        return None
    values = table.values
    if not sp.issparse(values):
        is_gap = np.isnan(values)
        if (is_gap ^ is_gap.T).sum() == values.size - len(values):  # Only one triangle is given.
            values = np.where(is_gap, values.T, values)
    is_labelled = table.row_names == table.names and not table.names[0].isdigit()
    if is_declared or is_labelled or sheet.is_matrix or looks_like_covariance(values):
        return _covariance_table(replace(table, values=values), sheet, options)
    return None


def _square_table(sheet: Sheet, options: ReadOptions) -> Table | None:
    """All the sheet's numbers, if they form a square. A few columns may hold labels."""
    height, width = sheet.values.shape
    if sheet.has_variables_in_rows or not 1 < height <= width <= height + 5:
        return None
    whole = replace(options, columns=None, drop=None, transpose=False, labels=None)
    whole = replace(whole, covariates=None, categorical=None, samples=None)
    try:
        table = choose(replace(sheet, notes=[*sheet.notes], warnings=[*sheet.warnings]), whole)
    except InputError:
        if options.n_samples is not None:
            raise
        return None
    return table if table.n == table.p else None


def _covariance_table(table: Table, sheet: Sheet, options: ReadOptions) -> Table:
    if options.n_samples is None:
        kind = (
            "This table holds correlations, as a matrix, a triangle or pairs, and not samples"
            if sheet.is_matrix
            else "This square, symmetric table looks like a covariance or correlation matrix"
        )
        raise InputError(f"{kind}. Give the number of samples behind it as dataset.n_samples.")
    for name in ("transform", "min_prevalence", "covariates", "samples"):
        if as_words(getattr(options, name)):
            raise InputError(f"dataset.{name} applies to samples, not to a covariance matrix.")
    names = table.row_names if sheet.header is None and table.row_names else table.names
    count = Covariance(None, options.n_samples).n_samples
    table = replace(table, names=names, row_names=None, labels=None, dates=None, n_samples=count)
    return narrowed(table, options)
