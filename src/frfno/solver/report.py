"""What a solve says about itself: its errors, and why it failed."""

from dataclasses import dataclass

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from frfno.equations.arguments import Array
from frfno.numerics.grids import Grid
from frfno.solver.solution import Solution


class AccuracyWarning(UserWarning):
    """A solve whose answer may be further off than was asked for."""


class ResolutionWarning(UserWarning):
    """An answer that a finer grid would change by more than about 1 %, or a fit by its errors."""


class UnstableError(ValueError, RuntimeError):
    """A solve that blew up, or would. `sample` is the index in the batch."""

    def __init__(self, reason: str, sample: int) -> None:
        super().__init__(reason, sample)
        self.reason, self.sample = reason, sample

    def __str__(self) -> str:
        return f"sample {self.sample} {self.reason}"


@dataclass(frozen=True)
class SolveInfo:
    """How a solve went. Each entry is a NumPy array with one value for each sample.

    Attributes:
        error: The estimated relative L2 error of the time integration, at the worst snapshot.
        steps: The time steps behind the answer; 0 where none were needed.
        unresolved: The share of the solution's norm in the top third of the grid's wavenumbers,
            at the worst snapshot.
        grid_error: The estimated relative L2 error in space, at the worst snapshot; None with
            `check_grid=False`. With `coarse`, it includes what the coarse grid leaves.
    """

    error: Array
    steps: Array
    unresolved: Array
    grid_error: Array = None

    @classmethod
    def of(cls, grid: Grid, found: Solution, grid_error: Array) -> "SolveInfo":
        shares = unresolved(grid, found.u.detach()).cpu().double().numpy()
        return cls(
            np.maximum(found.error, torch.finfo(found.u.dtype).eps), found.steps, shares, grid_error
        )


def missed(error: np.ndarray, steps: np.ndarray, tol: float, max_steps: int) -> str | None:
    """What to say of the samples that did not meet `tol`, if any."""
    if not (count := int((error > tol).sum())):
        return None
    worst = int(error.argmax())
    reached = f"{error[worst]:.2g}" if error[worst] < 1 else "1 or more"
    return (
        f"tol={tol:g} was not met within max_steps={max_steps} for {count} of {len(error)} "
        f"sample(s): the error is about {reached} in sample {worst}, after {steps[worst]} steps. "
        "Raise max_steps or tol, shorten the horizon, or give breakpoints where the forcing jumps"
    )


def unresolved(
    grid: Grid, u: Float[Tensor, "time batch component *interior"]
) -> Float[Tensor, "batch"]:
    """See `SolveInfo.unresolved`."""
    k = grid.wavenumbers(u)
    top = (k > 2 / 3 * k.amax(grid.dims, keepdim=True)).any(0).flatten()
    shares = []
    for field in u:
        size = field.abs().amax(grid.dims, keepdim=True).clamp_min(torch.finfo(u.dtype).tiny)
        spectrum = grid.transform((field - grid.lift(field)) / size).flatten(0, -3)
        shares.append(
            (spectrum[top].norm(dim=0) / (field / size).flatten(2).norm(dim=2).clamp_min(1)).amax(1)
        )
    return torch.stack(shares).amax(0)
