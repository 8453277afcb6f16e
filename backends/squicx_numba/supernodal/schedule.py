"""How threads share a tree of supernodes: whole subtrees first, then the rest level by level.

The work is cut by its size alone, so the numbers do not depend on the number of threads.
"""

import numpy as np

from squicx.protocol.types import Array
from squicx_numba.compiler import leaf

# A task is an array with a job in each row. Tasks of one stage are independent of each other.
Stage = list[Array]

# A task should outweigh waking a thread, and end within a few tenths of a second.
_LEAST_WORK, _MOST_WORK = 1e7, 2e9
_TASKS_PER_TREE = 48


def levels(parent: Array, work: Array) -> tuple[list[list[Array]], float]:
    """For each level from the leaves up, groups of supernodes; and the work that makes a task."""
    grain = min(max(work.sum() / _TASKS_PER_TREE, _LEAST_WORK), _MOST_WORK)
    level = np.zeros(len(parent) + 1, np.int64)
    _rank_levels(parent, np.append(work, 0), grain, level)
    by_level = np.argsort(level[:-1], kind="stable")
    found = []
    for nodes in np.split(by_level, np.flatnonzero(np.diff(level[by_level])) + 1):
        # A cut may follow only the root of a subtree, and stands on both sides of a large one.
        is_root = (level[parent[nodes]] != level[nodes]) | (parent[nodes] == len(parent))
        ends = np.flatnonzero(is_root) + 1
        cuts = ends[:-1][np.diff(np.cumsum(work[nodes])[ends - 1] // grain) > 0]
        large = np.flatnonzero(work[nodes] > grain)
        groups = np.split(nodes, np.unique(np.concatenate([cuts, large, large + 1])))
        found.append(sorted(filter(len, groups), key=lambda group: -work[group].sum()))
    return found, grain


def cuts(start: int, stop: int, count: float, least: int) -> list[tuple[int, int]]:
    """About `count` equal ranges, an even number if several, none much shorter than `least`."""
    pieces = int(min(count + 1, (stop - start) // least))
    pieces = max(pieces - pieces % 2, 1)
    edges = [start + (stop - start) * k // pieces for k in range(pieces + 1)]
    return [(edges[k], edges[k + 1]) for k in range(pieces) if edges[k] < edges[k + 1]]


def joined(stages: list[Stage]) -> list[Stage]:
    """Stages of one task that follow each other need only one call."""
    kept: list[Stage] = []
    for stage in filter(None, stages):
        if kept and len(stage) == len(kept[-1]) == 1:
            kept[-1] = [np.concatenate([kept[-1][0], stage[0]])]
        else:
            kept.append(stage)
    return kept


@leaf
def _rank_levels(parent: Array, below: Array, grain: float, level: Array) -> None:
    """Level 0 holds the subtrees of at most one `grain`. `below` starts as each node's work."""
    for s in range(len(parent)):
        above = parent[s]
        below[above] += below[s]
        level[s] = max(level[s], 1) if below[s] > grain else 0
        level[above] = max(level[above], level[s] + 1)
