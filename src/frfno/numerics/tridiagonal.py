"""Implicit upwind advection along the lines of one axis, in few calls to a device."""

import math

import torch
from torch import Tensor

_MOST_LAPS = 10  # doublings beyond the length of a ring, round which the flow may go


class Upwind:
    """Solves  x + ∂(velocity·x)/diagonal = b  for the upwind flux, by parallel cyclic reduction.

    Args:
        courant: A bound on |velocity| / (spacing·diagonal). The lower it is, the sooner a node's
            influence fades along the line, and the fewer rounds are needed.
    """

    def __init__(
        self,
        velocity: Tensor,
        spacing: float,
        diagonal: Tensor,
        dim: int,
        periodic: bool,
        courant: float = math.inf,
    ) -> None:
        n, self.dim, velocity = velocity.shape[dim], dim, velocity / spacing
        before, after = self._neighbours(velocity, 1)
        # Row i is  centre·xᵢ - behind·x[i - reach] - ahead·x[i + reach] = diagonal·bᵢ.
        rows = torch.stack([diagonal + velocity.abs(), before.clamp_min(0), (-after).clamp_min_(0)])
        if not periodic:
            rows[1].narrow(dim, 0, 1).zero_()
            rows[2].narrow(dim, n - 1, 1).zero_()
        self.diagonal, self.rounds = diagonal, []
        fading, negligible = 1 - 1 / (1 + courant), torch.finfo(velocity.dtype).eps ** 0.5
        for doubling in range((n - 1).bit_length() + _MOST_LAPS * periodic):
            if fading ** (reach := 2**doubling) < negligible:
                break
            before, after = self._neighbours(rows, reach)
            behind, ahead = rows[1] / before[0], rows[2] / after[0]
            self.rounds.append((reach, behind, ahead))
            centre, rows = rows[0], torch.empty_like(rows)
            torch.addcmul(centre, behind, before[2], value=-1, out=rows[0])
            rows[0].addcmul_(ahead, after[1], value=-1)
            torch.mul(behind, before[1], out=rows[1])
            torch.mul(ahead, after[2], out=rows[2])
        self.centre = rows[0]

    def solve(self, b: Tensor) -> Tensor:
        x = b * self.diagonal
        for reach, behind, ahead in self.rounds:
            before, after = self._neighbours(x, reach)
            x.addcmul_(behind, before).addcmul_(ahead, after)
        return x.div_(self.centre)

    def _neighbours(self, u: Tensor, reach: int) -> tuple[Tensor, Tensor]:
        """u so many nodes behind and ahead, round a ring, as views of one copy."""
        n, dim = u.shape[self.dim], self.dim
        reach %= n
        wrapped = torch.cat([u.narrow(dim, n - reach, reach), u, u.narrow(dim, 0, reach)], dim)
        return wrapped.narrow(dim, 0, n), wrapped.narrow(dim, 2 * reach, n)
