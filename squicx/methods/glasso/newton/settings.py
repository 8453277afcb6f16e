"""The settings that block and scalar SQUIC share."""

from dataclasses import dataclass

from squicx import arguments
from squicx.linalg.cholesky import ENGINES

_CHOICES = {
    "descent": ("block", "scalar"),
    "inversion": ("block", "series", "scalar"),
    "cholesky": ENGINES,
}


@dataclass(frozen=True)
class NewtonSettings:
    """How each part of a Newton iteration is done.

    Attributes:
        descent: Coordinate descent column by column ("block") or entry by entry ("scalar").
        inversion: By substitution over supernodes ("block"), or by the Neumann series, over
            supernodes ("series") or entry by entry ("scalar"). On JAX, or with another library's
            factor, "block" is "series".
        drop: The first drop tolerance: the inverse W loses entries whose correlation is under it.
        tighten: Lower the drop tolerance as `kkt` needs. Without it a run may stall above `tol`.
        cholesky: "auto", "supernodal", "cholmod" (needs scikit-sparse), "superlu" or "dense".
        objective_tol: Also stop, as the paper does, when the objective's relative change falls
            under this. The fit has converged only if `kkt <= tol` as well.
        dense_above: Hold W as a dense array once it or the factor is this full, from 0 to 1.
            Memory must allow it. Block inversion then drops nothing. None keeps W sparse.
        admit: An iteration frees the worst violators of each row: this many, or as many as the
            row already has. That keeps early factors sparse. None frees all, as the paper does.
        accelerate: Follow slow coordinate descent with conjugate gradients on its support.
        screen: Split the problem into its connected components first.
        float32: Factorise and invert large components in float32 until the last iterations.
    """

    descent: str = "block"
    inversion: str = "block"
    drop: float = 1e-4
    tighten: bool = True
    cholesky: str = "auto"
    objective_tol: float | None = None
    dense_above: float | None = 0.1
    admit: int | None = 8
    accelerate: bool = True
    screen: bool = True
    float32: bool = True

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            arguments.choice(f"The solver's {name}", getattr(self, name), choices)
        for name in ("tighten", "accelerate", "screen", "float32"):
            arguments.flag(f"The solver's {name}", getattr(self, name))
        arguments.number("The solver's drop", self.drop, 0, 1)
        for name in ("objective_tol", "dense_above"):
            if (share := getattr(self, name)) is not None:
                arguments.number(f"The solver's {name}", share, 0, 1, from_low=True, to_high=True)
        if self.admit is not None:
            arguments.whole_number("The solver's admit", self.admit, 1)
