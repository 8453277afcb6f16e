"""CONCORD and PseudoNet: sparse partial correlations without a Gaussian likelihood."""

from squicx.solvers.concord.column import ConcordColumn
from squicx.solvers.concord.engine import ConcordEngine
from squicx.solvers.concord.proximal import ConcordCov, ConcordObs, ConcordProximal

__all__ = ["ConcordColumn", "ConcordCov", "ConcordEngine", "ConcordObs", "ConcordProximal"]
