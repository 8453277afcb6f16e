"""Correlations of the normal variables behind ordinal answers. An optional family, on the host."""

from typing import NamedTuple, Protocol

from squicx.protocol.types import Array

GAP = 255
# The largest size of a polychoric or polyserial correlation, as in lavaan.
BOUND = 0.999


class MixedColumns(NamedTuple):
    """Ordinal and continuous variables. All arrays are contiguous."""

    levels: Array  # For each variable (int64): its number of levels, or 0 if it is continuous,
    places: Array  # and its row in the arrays of its kind.
    codes: Array  # For each ordinal one: each sample's level from 0, or `GAP` (uint8),
    shares: Array  # the share of its observed samples under each level, and then 1,
    cuts: Array  # and the normal quantiles of those shares.
    scores: Array  # For each continuous one: standard scores, with NaN in the gaps.


class OrdinalKernels(Protocol):
    def code_levels(self, column: Array, codes: Array, shares: Array) -> int:
        """Fill a variable's `codes` and the start of its `shares`, and count its levels.

        `column` is contiguous float64 with NaN in the gaps, and has fewer levels than `shares`.
        """

    def latent_correlations(
        self, columns: MixedColumns, rows: Array, cols: Array, fewest: int
    ) -> Array:
        """The most likely correlation of each pair (int64) on its shared rows, given the cuts.

        At least one variable of a pair is ordinal. It is 0 if the two share under `fewest` rows,
        or if either is constant in them.
        """
