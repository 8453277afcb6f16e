"""The joint graphical lasso's objective and residual, in plain dense numpy, and groups to fit."""

from itertools import combinations

import numpy as np

import optimality


def planted(p, n, groups, seed=0, own=0.15):
    """Samples of chains that each lack some links, and their precision matrices."""
    rng = np.random.default_rng(seed)
    links = 0.42 * (rng.random((groups, p - 1)) > own)
    truths = [np.eye(p) - np.diag(each, 1) - np.diag(each, -1) for each in links]
    sizes = np.broadcast_to(n, groups)
    samples = [
        np.linalg.solve(np.linalg.cholesky(T).T, rng.standard_normal((p, size))).T
        for T, size in zip(truths, sizes, strict=True)
    ]
    return samples, truths


def links_of(penalty, groups):
    return [(k, m) for k, m in combinations(range(groups), 2) if penalty == "fused" or m == k + 1]


def violation(t, g, scale, alpha, beta, penalty, tie=0.0):
    """For values and negative gradients of shape (K, ...). It tries every set of groups."""
    g = g - np.where(t == 0, 0, np.copysign(alpha, t))
    slack = np.where(t == 0, alpha, 0)
    if penalty == "group":
        norm = np.linalg.norm(t, axis=0)
        gap = np.maximum(abs(g - beta * t / np.maximum(norm, 1e-300)) - slack, 0)
        left = np.maximum(1 - beta / np.maximum(np.linalg.norm(gap, axis=0), 1e-300), 0)
        return (gap * np.where(norm > 0, 1, left) / scale).max()
    links, worst = links_of(penalty, len(t)), 0.0
    tied = {(k, m): abs(t[k] - t[m]) <= tie * abs(t[k]) for k, m in links}
    for k, m in links:
        pull = beta * np.sign(t[k] - t[m]) * ~tied[k, m]
        g[k], g[m] = g[k] - pull, g[m] + pull
    for size in range(1, len(t) + 1):
        for chosen in map(list, combinations(range(len(t)), size)):
            cut = sum(tied[k, m] for k, m in links if (k in chosen) != (m in chosen))
            excess = abs(g[chosen].sum(axis=0)) - slack[chosen].sum(axis=0) - beta * cut
            worst = max(worst, (excess / scale[chosen].sum(axis=0)).max())
    return worst


def judged(samples, joint, alpha=None, S=None):
    """The objective and `kkt` of a joint fit. `alpha` stands in for a penalty by pair."""
    settings, w = joint.settings, joint.weights[:, None, None]
    S = np.array([*map(optimality.covariance, samples)] if S is None else S)
    T = np.array([fit.precision.toarray() for fit in joint.values()])
    if settings["standardize"]:
        roots = np.sqrt(S.diagonal(axis1=1, axis2=2))
        S, T = S / roots[:, None] / roots[:, :, None], T * roots[:, None] * roots[:, :, None]
    is_group, identity = joint.penalty == "group", np.eye(S.shape[1])
    a = np.where(
        identity * (not settings["penalize_diagonal"]), 0, joint.alpha if alpha is None else alpha
    )
    b = joint.beta * (
        1 - identity * (not settings["penalize_diagonal" if is_group else "fuse_diagonal"])
    )
    roots = np.sqrt((w * S + a).diagonal(axis1=1, axis2=2))
    g, scale = w * (np.linalg.inv(T) - S), roots[:, None] * roots[:, :, None]
    kkt = violation(T, g, scale, a, b, joint.penalty, tie=1e-12 * settings["standardize"])
    differences = sum(abs(T[k] - T[m]) for k, m in links_of(joint.penalty, len(T)))
    coupling = np.linalg.norm(T, axis=0) if is_group else differences
    logdets = 2 * np.log(np.linalg.cholesky(T).diagonal(axis1=1, axis2=2)).sum(axis=1)
    lasso = (np.where(T == 0, 0, a) * abs(T)).sum()
    return (w * S * T).sum() - joint.weights @ logdets + lasso + (b * coupling).sum(), kkt
