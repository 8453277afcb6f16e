"""scikit-learn's interface. Changing the import is enough."""

from squicx.estimators.covariance import (
    Concord,
    GraphicalLasso,
    GraphicalLassoEBIC,
    graphical_lasso,
)
from squicx.estimators.cross_validated import GraphicalLassoCV
from squicx.estimators.discriminant import SparseLDA
from squicx.estimators.joint import JointGraphicalLasso
from squicx.estimators.latent import LatentGraphicalLasso

__all__ = [
    "Concord",
    "GraphicalLasso",
    "GraphicalLassoCV",
    "GraphicalLassoEBIC",
    "JointGraphicalLasso",
    "LatentGraphicalLasso",
    "SparseLDA",
    "graphical_lasso",
]
