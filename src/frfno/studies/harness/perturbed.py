"""The setting of the theory tests: α = 0.85, s = 0.6, and ν = 1 + ηw for one fixed w."""

from dataclasses import dataclass

import torch
from torch import Tensor

from frfno import equations
from frfno.solver.api import propagate, solve
from frfno.studies.harness.bench import Bench

ALPHA, S, HORIZON = 0.85, 0.6, 0.015


@dataclass(frozen=True)
class Perturbed:
    """Test fields `u0`, and a `w` of zero mean with max|w| = 1, in float64."""

    u0: Tensor
    w: Tensor
    steps: int

    @classmethod
    def on(cls, bench: Bench) -> "Perturbed":
        nodes, count, steps = bench.pick((129, 24, 1600), (65, 8, 400), (17, 2, 40))
        source = bench.plan().distribution
        problem = source.render(
            source.published_test(count, (1, 1), (1, 1)), source.equation.grid(nodes)
        )
        w = problem.nu[0, 0].log()
        w = w - w.mean()
        return cls(problem.u0[:, 0], w / w.abs().max(), steps)

    def describe(self) -> str:
        return (
            f"The first {len(self.u0)} test field(s) at {self.w.shape[0]}², by the paper's scheme "
            f"in float64 with {self.steps} steps."
        )

    def split(
        self, eta: float, beta: float, horizon: float = HORIZON, steps: int | None = None
    ) -> tuple[Tensor, Tensor]:
        """The solution u, and its residual u - base."""
        burgers = equations.equation("burgers", beta=beta, horizon=horizon)
        arguments = burgers, self.u0, 1 + eta * self.w, ALPHA, S
        u = solve(*arguments, scheme="paper", steps=steps or self.steps)
        return u, u - propagate(*arguments, steps=steps or self.steps)


def norm(u: Tensor) -> Tensor:
    return torch.linalg.vector_norm(u, dim=(-2, -1))
