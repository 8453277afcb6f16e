"""The international real business cycle models, and the study that solves them."""

from squicx_experiments.papers.irbc.model import IRBC

__all__ = ["IRBC"]
