"""Correlation matrices that are not yet a full square: pairs, or no diagonal."""

import re
from itertools import chain, combinations

import numpy as np
import scipy.sparse as sp

from squicx.errors import InputError
from squicx.io.readers.opening import check_table
from squicx.io.readers.sheet import Sheet
from squicx.io.table import ReadOptions
from squicx.protocol.types import Array

_COEFFICIENT = re.compile(
    r"(pearson|spearman|kendall)?\W?s?[ ._]?(r|rho|tau|corr?|correlations?|cov|covariance)?"
    r"([ ._]?(coef\w*|value))?",
    re.IGNORECASE,
)
_NOT_COEFFICIENT = re.compile(
    r"(adj\w*\W?)?[pq]([ ._-]?(val|adj|unc|corr|holm|fdr|bonf)\w*)?|pr(ob\w*)?|sig\w*.*|fdr|se|df"
    r"|n([ ._]?obs)?|[tz]|stat(istic)?|parameter|(ci|conf)(\d*|[ ._].*)|(low|upp)er([ ._]?ci)?",
    re.IGNORECASE,
)
_WIDEST_LIST, _LABEL_COLUMNS = 20, 5
_ROUNDING = 1e-6


def pairs(sheet: Sheet, options: ReadOptions) -> None:
    """Two columns that pair the same names, and a column of coefficients."""
    height, width = sheet.values.shape
    if not sheet.is_plain or options.long or options.transpose or not 3 <= width <= _WIDEST_LIST:
        return
    header = sheet.header or [""] * width
    keys = [k for k in sorted(sheet.words) if 2 * len(sheet.words[k]) > height][:4]
    if len(keys) < 2 and options.n_samples is not None and height > width:
        keys = [k for k in range(3) if not (sheet.values[:, k] % 1 != 0).any()]
    for left, right in combinations(keys, 2):
        first, second = sheet.written_text(left), sheet.written_text(right)
        ends = (second, first) if second[:1] == second[1:2] else (first, second)
        names = [*dict.fromkeys(chain.from_iterable(zip(*ends, strict=True)))]
        p, shared = len(names), len(set(first) & set(second))
        if p < 3 or 4 * shared < p or "" in names or height > p * p:
            continue
        numeric = [k for k in range(width) if k not in (left, right) and k not in sheet.words]
        named = [k for k in numeric if header[k] and _COEFFICIENT.fullmatch(header[k])]
        is_named = any(header[k].lower() != "value" for k in named)
        numeric = [k for k in numeric if not _NOT_COEFFICIENT.fullmatch(header[k])]
        likely = [k for k in numeric if _are_correlations(sheet.values[:, k])]
        starred = [k for k in sheet.words if header[k] and _COEFFICIENT.fullmatch(header[k])]
        column = next(iter(named or starred or likely), None)
        is_meant = options.n_samples is not None or (is_named and column in likely)
        if column is None or not (is_meant or (likely == [column] and len(numeric) <= 3)):
            continue
        if not is_meant and 2 * height < p * (p - 1):
            continue
        check_table(options.size_limit, (p, p))
        places = {name: k for k, name in enumerate(names)}
        rows, columns = ([places[name] for name in cells] for cells in (first, second))
        values, problem = _square(sheet, rows, columns, column, names)
        if problem and is_meant:
            raise InputError(f"This is a list of correlations in pairs, but {problem}")
        if not problem:
            said = f"the column {header[column]!r}" if header[column] else f"column {column + 1}"
            sheet.notes.append(f"This is a list of pairs. Made a matrix of {said}.")
            if len(likely) > 1 and not (named or starred):
                sheet.warnings.append(
                    f"Several columns could hold the correlations, and {said} was taken. If that "
                    "is wrong, call the right one 'r'."
                )
            sheet.become(values, names, names)
            sheet.is_matrix = True
            return


def _are_correlations(values: Array) -> bool:
    return bool(not (np.abs(values) > 1 + _ROUNDING).any() and (values % 1 > 0).any())


def _square(
    sheet: Sheet, rows: list[int], columns: list[int], k: int, names: list[str]
) -> tuple[Array, str]:
    given = sheet.values[:, k].astype(float)
    for row, word in sheet.words.get(k, {}).items():
        if re.fullmatch(r"-?\d*\.?\d+\s*\*+", word):
            given[row] = float(word.rstrip("* "))
    values = np.full((len(names), len(names)), np.nan)
    values[rows, columns] = given
    values = np.where(np.isnan(values), values.T, values)
    differs = np.maximum(*(abs(side[rows, columns] - given) for side in (values, values.T)))
    if (differs > _ROUNDING).any():
        at = int((differs > _ROUNDING).argmax())
        return values, (
            f"{names[rows[at]]!r} and {names[columns[at]]!r} have one value in row "
            f"{sheet.line(at)} and another elsewhere. Keep one row for each pair."
        )
    if (is_gap := np.isnan(values) & ~np.eye(len(names), dtype=bool)).any():
        row, column = np.argwhere(is_gap)[0]
        return values, (
            f"it has no number for {names[row]!r} and {names[column]!r}. A fit needs every pair, "
            "and the number of samples as dataset.n_samples."
        )
    return values, ""


def blank_diagonal(sheet: Sheet, options: ReadOptions) -> None:
    """A symmetric square, or one triangle of it, with zeros or nothing on the diagonal."""
    p, width = sheet.values.shape
    if sp.issparse(sheet.values) or not 3 <= p <= width <= p + _LABEL_COLUMNS:
        return
    for margin in range(width - p + 1):
        block = sheet.values[:, margin : margin + p]
        diagonal = block.diagonal()
        if not (np.isnan(diagonal) | (diagonal == 0) | (diagonal == np.inf)).all():
            continue
        lower, upper = np.tril(block, -1).astype(float), np.tril(block.T, -1).astype(float)
        if not np.nan_to_num(lower).any():
            lower, upper = upper, lower
        is_triangle = not np.nan_to_num(upper).any() and (lower % 1 > 0).sum() >= max(p, 4) - 1
        is_symmetric = np.allclose(lower, upper, atol=1e-4, equal_nan=True)
        is_telling = p > 4 or (lower % 1 > 0).any()
        if not (is_triangle or (is_symmetric and is_telling and np.nan_to_num(lower).any())):
            continue
        if (largest := np.nanmax(np.abs(lower))) > 1 + _ROUNDING or np.isinf(diagonal).any():
            raise InputError(
                "This is a symmetric matrix with a blank diagonal, but not of correlations: its "
                f"entries reach {largest:g}. If they are Fisher z values, take their tanh, and "
                "give the number of samples as dataset.n_samples. Covariances need their diagonal."
            )
        for k in (*range(margin), *range(margin + p, width)):
            if not np.isnan(column := sheet.values[:, k]).any():
                is_index = k == 0 and not (column % 1).any()
                sheet.annotations[k] = "row labels" if is_index else "beside the matrix"
        sheet.values = sheet.values.astype(float)
        sheet.values[:, margin : margin + p] = lower + lower.T + np.eye(p)
        for k in range(p):
            sheet.words.get(margin + k, {}).pop(k, None)
        sheet.words = {k: words for k, words in sheet.words.items() if words}
        sheet.notes.append("Took the matrix for correlations, and put 1 on its blank diagonal.")
        sheet.is_matrix = True
        return


def bare_triangle(sheet: Sheet, options: ReadOptions) -> None:
    """A triangle with no labels, which has lost its empty row along with its diagonal."""
    size, width = sheet.values.shape
    if not sheet.is_plain or sheet.words or size < 3 or width - size not in (0, 1):
        return
    names = sheet.header
    if names and not (width > size and all(names)):
        return
    for block in (sheet.values[:, :size], sheet.values[:, -size:].T):
        is_triangle = (np.isnan(block) == ~np.tri(size, dtype=bool)).all()
        if not (is_triangle and _are_correlations(block)) or (block.diagonal() == 1).all():
            continue
        if np.count_nonzero(~np.isnan(sheet.values)) > size * (size + 1) // 2:
            continue
        scale = np.sqrt(block.diagonal().clip(0))
        may_be_variances = scale.all() and not (abs(block) > np.outer(scale, scale) + 0.01).any()
        if width == size and may_be_variances:
            sheet.warnings.append(
                "The triangle was taken for covariances, with their diagonal. If it holds "
                "correlations and lacks one, end each row with 1 and add a first row."
            )
            return
        lower = np.pad(np.nan_to_num(block), ((1, 0), (0, 1)))
        sheet.become(lower + lower.T + np.eye(size + 1), names, None)
        sheet.notes.append("Took the triangle for correlations, and gave it a diagonal of 1.")
        sheet.is_matrix = True
        return
