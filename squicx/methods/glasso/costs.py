"""What the steps of a solve cost, so that a choice between them never depends on the clock.

The unit is one float64 operation of a large matrix product on two threads. The weights were fitted
to profiles of the benchmark workloads, and are right to within about two times.
"""

from squicx.linalg.cholesky import ORDERING_COST, Plan

# Past the rows on its way to the root, a panel needs about this share of what it cannot rule out.
_SHARE_NOT_SKIPPED = 0.3
# The work of the optimum's factor over that of the first pattern's: 1.5 to 4 on the workloads.
FILL_GROWTH = 3.0


def covariance(size: int, variables: int, depth: int) -> float:
    """A component's share of the first pass over S."""
    return 0.3 * size * variables * depth


def dense_sweep(size: int, entries: int) -> float:
    return 30.0 * size * entries


def sparse_sweep(size: int, entries: int, inverse_entries: int) -> float:
    return 100.0 * inverse_entries * entries / size + 2e4 * entries


def ordering(entries: int) -> float:
    return ORDERING_COST * entries


def sampled_certificate(entries: int) -> float:
    return 4e4 * entries


def dense_certificate(size: int, depth: int) -> float:
    return size**2 * (2.0 * (size + depth) + 600)


def iterated_survey(size: int, entries: int) -> float:
    return size * (200.0 * entries + 1000 * size)


def survey(plan: Plan, known: int) -> float:
    least, most = plan.supernodes.panel_flops
    panels = least + _SHARE_NOT_SKIPPED * (most - least)
    return 2 * (plan.analysis.flops + panels) + 2e5 * len(plan.analysis.order) + 3e3 * known


def factor_step(flops: float, entries: int) -> float:
    """A factor, its selected inverse, a quasi-Newton direction, and their share of the surveys."""
    return 5 * flops + 1.5e4 * entries


def newton_step(plan: Plan, inverse_entries: int) -> float:
    return 4 * plan.analysis.flops + 2e4 * inverse_entries
