"""Implicit upwind advection along the lines of one axis."""

from torch import Tensor


class Upwind:
    """Solves  x + ∂(velocity·x)/diagonal = b  for the upwind flux, by cyclic reduction."""

    def __init__(
        self, velocity: Tensor, spacing: float, diagonal: Tensor, dim: int, periodic: bool
    ) -> None:
        n, self.dim, velocity = velocity.shape[dim], dim, velocity / spacing
        self.scale = diagonal / (diagonal + velocity.abs())
        share = self.scale / diagonal
        behind = velocity.clamp_min(0).roll(1, dim) * share
        ahead = velocity.clamp_max(0).roll(-1, dim) * -share
        if not periodic:
            behind.narrow(dim, 0, 1).zero_()
            ahead.narrow(dim, n - 1, 1).zero_()
        # x = b + behind·x[-reach] + ahead·x[+reach], with the reach doubled in each round.
        self.rounds = []
        for doubling in range((n - 1).bit_length() + 10 * periodic):
            reach = 2**doubling
            rest = 1 - behind * ahead.roll(reach, dim) - ahead * behind.roll(-reach, dim)
            self.rounds.append((reach, behind, ahead, rest))
            behind, ahead = behind * behind.roll(reach, dim), ahead * ahead.roll(-reach, dim)
            behind, ahead = behind / rest, ahead / rest

    def solve(self, b: Tensor) -> Tensor:
        x = b * self.scale
        for reach, behind, ahead, rest in self.rounds:
            x = (x + behind * x.roll(reach, self.dim) + ahead * x.roll(-reach, self.dim)) / rest
        return x
