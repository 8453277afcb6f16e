"""What the hidden factors are: each variable's correlation with each of them."""

import numpy as np

from squicx.fit import Fit
from squicx.protocol.types import Array


def loadings(fit: Fit) -> dict[str, Array]:
    """The columns `name`, `factor_1` and so on, and `explained`: the factors' share of a variance.

    The model fixes only the space of the factors. These are independent, with unit variance, and
    each explains as much as it can of what those before it leave. Most of its weight is positive.
    """
    assert fit.low_rank is not None
    W, B = fit.covariance.toarray(), fit.low_rank
    # With the joint precision matrix [[T, -B], [-B', I]], these are the factors' covariances.
    with_variables = W @ B
    among = np.linalg.cholesky(np.eye(B.shape[1]) + B.T @ with_variables)
    correlations = np.linalg.solve(among, with_variables.T).T / np.sqrt(W.diagonal())[:, None]
    axes, lengths, _ = np.linalg.svd(correlations, full_matrices=False)
    factors = axes * lengths * np.where(axes.sum(axis=0) < 0, -1, 1)
    return {
        "name": np.array(fit.names, dtype=object),
        **{f"factor_{k}": column for k, column in enumerate(factors.T, 1)},
        "explained": (factors**2).sum(axis=1),
    }
