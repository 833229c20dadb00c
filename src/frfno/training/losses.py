"""Data losses, and PINO's PDE residuals. Each loss is a mean over samples."""

from collections.abc import Callable

from torch import Tensor

from frfno.equations.problem import Fields
from frfno.evaluation.metrics import relative_l2
from frfno.solver.slope import right_hand_side
from frfno.solver.uniform.residuals import collocation, last_step_residual, trajectory_residual

__all__ = ["LOSSES", "collocation", "last_step_residual", "right_hand_side", "trajectory_residual"]

# Each takes the prediction, the target, and the deviation of the training labels.
LOSSES: dict[str, Callable[[Fields, Fields, Tensor], Tensor]] = {
    "mse": lambda u, target, std: (u - target).square().mean() / std**2,
    "l1": lambda u, target, std: (u - target).abs().mean() / std,
    "relative_l2": lambda u, target, std: relative_l2(u, target).mean(),
}
