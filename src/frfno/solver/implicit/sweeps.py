"""The passes of an implicit step over its fields, in torch. `fused` has them for a CPU."""

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from frfno.equations.base import State
from frfno.runtime.devices import upload


def norms(u: State) -> np.ndarray:
    """The L2 norm of each sample's components, on the host."""
    return torch.linalg.vector_norm(u.flatten(2), dim=2, dtype=torch.float64).cpu().numpy()


def paired_norms(u: State, v: State) -> np.ndarray:
    """Those of two fields, for one wait."""
    return norms(torch.cat([u, v])).reshape(2, *u.shape[:2])


def spread(values: np.ndarray, like: State) -> Tensor:
    """Host values per sample, or per sample and component, shaped to broadcast against a field."""
    shape = *values.shape, *[1] * (like.ndim - values.ndim)
    return upload(values.reshape(shape), like.device, like.dtype)


def inverses(diagonal: State, matrix: Tensor) -> Tensor:
    """(diagonal - matrix)⁻¹ at each node, as (batch, component, component, *interior)."""
    whole = torch.diag_embed(diagonal.movedim(1, -1)) - matrix.movedim((1, 2), (-2, -1))
    return torch.linalg.inv_ex(whole).inverse.movedim((-2, -1), (1, 2)).contiguous()


class Sweeps:
    """The iterates of a step: u = guess + correction, where the correction is y smoothed.

    Args:
        nu: On the interior nodes.
    """

    def __init__(self, nu: Tensor, like: State) -> None:
        self.nu = nu
        self.residuals = self.images = like.new_empty(len(like), 0, like[0].numel())

    def reserve(self, length: int) -> None:
        """Make room to mix so many iterations."""
        batch, held, values = self.residuals.shape
        if held < length:
            self.residuals, self.images = self.residuals.new_empty(2, batch, length, values)

    def begin(
        self, guess: State, fixed: State, weight: np.ndarray, unit: np.ndarray, p: np.ndarray
    ) -> None:
        """Start on  weight·correction + A correction + fixed = source(u).

        `unit` scales each component of a residual to order one. `p` is the preconditioner's shift.
        """
        self.u = self.guess = guess
        self.y = self.correction = torch.zeros_like(guess)
        self.fixed = fixed
        weights = np.broadcast_arrays(weight[:, None], unit, p)
        self.weight, self.unit, shift = spread(np.stack(weights), guess[None])
        self.shift, self.first = shift * self.nu, True

    def residual(
        self, source: State, inverse: Float[Tensor, "batch component #column ..."]
    ) -> State:
        """The residual times `inverse`, a diagonal if it has one column and a matrix otherwise."""
        residual = source - self.fixed
        if not self.first:
            residual.addcmul_(self.weight, self.correction, value=-1)
            residual.addcmul_(self.shift, self.correction - self.y)
        if inverse.shape[2] == 1:
            return residual.mul_(inverse[:, :, 0])
        return (inverse * residual[:, None]).sum(2)

    def record(self, k: int, residual: State) -> np.ndarray:
        """Keep the k-th preconditioned residual. Returns its products with those so far."""
        torch.mul(residual, self.unit, out=self.residuals[:, k].view(residual.shape))
        torch.add(self.y, residual, out=self.images[:, k].view(residual.shape))
        dots = torch.bmm(self.residuals[:, : k + 1], self.residuals[:, k, :, None])
        return dots[..., 0].cpu().double().numpy()

    def mix(self, weights: np.ndarray, active: np.ndarray) -> State:
        """The next y of the active samples, from the images y + residual of the earlier ones."""
        images = self.images[:, : weights.shape[1]]
        mixed = torch.bmm(spread(weights[:, None], images), images).view(self.y.shape)
        if not active.all():
            mixed = torch.where(spread(active, mixed).bool(), mixed, self.y)
        self.y = mixed
        return self.y

    def update(self, correction: State) -> np.ndarray:
        """Take the next correction, and return the norms of its change."""
        change = norms(correction - self.correction)
        self.correction, self.u, self.first = correction, self.guess + correction, False
        return change
