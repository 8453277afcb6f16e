"""Signs that a fit's edges come from the form of the data: outliers, raw counts, or levels.

Every fit that a user sees is checked, so only a few variables are looked at.
"""

import math

import numpy as np
import scipy.sparse as sp

from squicx.problem.correlations.base import Correlation
from squicx.problem.residuals import residuals
from squicx.problem.samples import Samples, counted, listed
from squicx.problem.standardise import standard_scores
from squicx.protocol.sparse import row_indices
from squicx.protocol.types import Array

_EDGES, _COLUMNS, _ROWS, _FIRST_ROWS = 10, 24, 2048, 64
# Even a perfectly correlated Gaussian pair has a product of scores this large in 1 row of 2,000.
_OUTLYING = 12
_LOSS, _FEW = 0.2, 10
# Answers on a scale and genotypes are whole numbers too, but small ones.
LEAST_TOP_COUNT = 11
_OFTEN_ZERO = 0.5
_SKEWED, _MEANS_APART = 0.75, 10
# Dickey and Fuller's n (1 - rho) is under 12 for nine random walks in ten.
_UNIT_ROOT, _LEAST_PERSISTENCE, _FEWEST_IN_SERIES = 12, 0.8, 30


def strongest_pairs(precision: sp.csr_array) -> Array:
    """The two ends of the strongest few edges, as a 2 x k array."""
    rows, cols = row_indices(precision), precision.indices
    scale = precision.diagonal() ** -0.5
    sizes = np.abs(precision.data) * scale[rows] * scale[cols] * (rows < cols)
    top = np.flatnonzero(sizes)
    if len(top) > _EDGES:
        top = top[np.argpartition(sizes[top], -_EDGES)[-_EDGES:]]
    return np.array([rows[top], cols[top]])


def spread_over(p: int) -> Array:
    """Some of `p` variables that stand for all."""
    return np.arange(0, p, -(-p // _COLUMNS))


def doubts(samples: Samples, edges: Array, correlation: Correlation) -> list[str]:
    """`samples` has the variables of `edges`, and some others."""
    found, values = [], samples.values[:_ROWS]
    values = values.toarray() if sp.issparse(values) else values.astype(float, copy=False)
    with np.errstate(all="ignore"):
        if correlation.is_covariance and _are_counts(values):
            found.append(
                "The data look like raw counts, whose correlations follow sequencing depth and a "
                "few large values. Transform them first: transform=log_cpm or log1p on reading "
                "(dataset.transform), or correlation=clr for a composition."
            )
        if not correlation.is_compositional and _are_levels(values):
            found.append(
                "The columns look like levels that wander, such as prices, and unrelated ones of "
                "those correlate strongly. Use their changes: transform=returns on reading "
                "(dataset.transform=returns), or differences."
            )
        if correlation.is_compositional and _are_rare(values, edges):
            found.append(
                "The strongest edges join parts that are often zero, and the log-ratios of those "
                "all follow the rows' totals. Leave out rare parts with min_prevalence on reading "
                "(dataset.min_prevalence), or give the log of each row's total as a covariate."
            )
        if correlation.is_covariance and edges.size:
            found += _made_by_few_rows(samples, edges, correlation)
    return found


def _are_counts(values: Array) -> bool:
    if (values[0] % 1 > 0).any():
        return False
    seen = values[~np.isnan(values)]
    if not len(seen) or seen.min() < 0 or seen.max() < LEAST_TOP_COUNT or (seen % 1).any():
        return False
    means = np.nansum(values, axis=0) / (~np.isnan(values)).sum(axis=0)
    scores = standard_scores(values)
    low, high = np.quantile(means[means > 0], [0.25, 0.75])
    return bool(np.median((scores**3).mean(axis=0)) > _SKEWED or high > _MEANS_APART * low)


def _are_rare(values: Array, edges: Array) -> bool:
    is_rare = (values == 0).mean(axis=0) > _OFTEN_ZERO
    return bool(2 * is_rare[edges].all(axis=0).sum() > edges.shape[1])


def _are_levels(values: Array) -> bool:
    if (n := len(values)) < _FEWEST_IN_SERIES:
        return False
    # Most data show in their first rows that a step is as large as the spread.
    head = values[:_FIRST_ROWS] - values[:_FIRST_ROWS].mean(axis=0)
    if 2 * np.count_nonzero(_squares(head[1:] - head[:-1]) > _squares(head)) > values.shape[1]:
        return False
    steps = np.diff(standard_scores(values), axis=0)
    if np.isnan(values).any():
        steps[np.isnan(np.diff(values, axis=0))] = np.nan
    squares = np.nansum(steps**2, axis=0) / (steps == steps).sum(axis=0)
    # Half the mean squared step is 1 - rho.
    wanders = (squares > 0) & (squares / 2 < min(_UNIT_ROOT / n, 1 - _LEAST_PERSISTENCE))
    return bool(2 * wanders.sum() >= len(wanders))


def _squares(values: Array) -> Array:
    return np.einsum("ij,ij->j", values, values)


def _made_by_few_rows(samples: Samples, edges: Array, correlation: Correlation) -> list[str]:
    ends, places = np.unique(edges.ravel(), return_inverse=True)
    values = np.asfortranarray(residuals(samples, correlation).columns(ends))
    scores, culprits = standard_scores(values), []
    left, right = places.reshape(2, -1)
    largest = np.abs(scores).max(axis=0)
    for i, j in zip(left.tolist(), right.tolist(), strict=True):
        if largest[i] * largest[j] <= _OUTLYING:
            continue
        products = scores[:, i] * scores[:, j]
        products *= math.copysign(1, products.sum())
        if products.max() <= _OUTLYING:
            continue
        suspects = np.flatnonzero(products > _OUTLYING)
        suspects = suspects[np.argsort(-products[suspects])[:_FEW]]
        # Without some rows, a correlation falls by about their share of it at most.
        if products[suspects].sum() > 0.75 * _LOSS * len(products):
            culprits.append(_fewest_that_matter(values[:, i], values[:, j], suspects))
    if not (culprits := [rows for rows in culprits if len(rows)]):
        return []
    rows, counts = np.unique(np.concatenate(culprits), return_counts=True)
    rows, most = rows[np.argsort(-counts, kind="stable")], max(map(len, culprits))
    if "name" in samples.by_row:
        named = listed((str(samples.by_row["name"][k]).removesuffix(" 00:00:00") for k in rows), 10)
    else:
        numbers = samples.by_row["number"][rows] if "number" in samples.by_row else rows
        named = f"{listed(numbers, 10)} (counting from 0)"
    lose = "loses" if len(culprits) == 1 else "lose"
    return [
        f"A few rows make edges: {len(culprits)} of the {edges.shape[1]} strongest {lose} {_LOSS} "
        f"or more of correlation without {'at most ' if most > 1 else ''}{counted(most, 'row')}. "
        f"Check {'rows' if len(rows) > 1 else 'row'} {named}, or use a rank correlation: "
        "correlation=spearman."
    ]


def _fewest_that_matter(left: Array, right: Array, suspects: Array) -> Array:
    """The first of `suspects` without which the two columns lose much correlation, or none."""
    is_ordinary = ~np.isnan(left + right)
    is_ordinary[suspects] = False
    # The sums start from the ordinary rows, so that a huge value cannot swamp them.
    origin = is_ordinary.argmax()
    x, y = left[is_ordinary] - left[origin], right[is_ordinary] - right[origin]
    terms = [(len(x), x.sum(), y.sum(), x @ y, x @ x, y @ y)]
    ends = zip(
        left[suspects[::-1]] - left[origin], right[suspects[::-1]] - right[origin], strict=True
    )
    terms += [(1, a, b, a * b, a * a, b * b) for a, b in ends]
    n, sx, sy, xy, xx, yy = np.cumsum(terms, axis=0)[::-1].T
    r = np.nan_to_num((xy - sx * sy / n) / np.sqrt((xx - sx * sx / n) * (yy - sy * sy / n)))
    return suspects[: np.argmax((r[0] - r) * np.sign(r[0]) >= _LOSS)]
