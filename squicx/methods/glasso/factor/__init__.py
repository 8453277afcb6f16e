"""The factor method: quasi-Newton steps on a sparse Cholesky factor, which never hold W."""

from squicx.methods.glasso.factor.solver import FactorSolver

__all__ = ["FactorSolver"]
