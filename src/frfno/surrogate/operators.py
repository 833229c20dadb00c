"""What each kind of model feeds its network, and what it makes of the output."""

from dataclasses import replace
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor, nn

from frfno.equations import Equation
from frfno.equations.problem import Fields, Problem
from frfno.networks.layers import Conditions
from frfno.runtime.precision import full_precision
from frfno.solver.linear import base_fields

ALPHA_OFFSET, S_OFFSET = 0.10, 0.08
_LOWEST_ORDER = 0.01  # a neighbour's order must stay positive


class Scaling(nn.Module):
    """The mean and deviation of each channel of data in unknown units."""

    mean: Float[Tensor, "channel ..."]
    std: Float[Tensor, "channel ..."]

    def __init__(self, channels: int, ndim: int) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(channels, *[1] * ndim))
        self.register_buffer("std", torch.ones(channels, *[1] * ndim))

    def forward(self, fields: Fields) -> Fields:
        return (fields - self.mean) / self.std


class Operator(nn.Module):
    """Maps a problem to its solution. `mean` and `std` are those of the training labels.

    This plain form gives the network u₀ and ν, and has it predict the whole field.
    """

    mean: Float[Tensor, ""]
    std: Float[Tensor, ""]
    network: nn.Module  # set by whoever builds the operator, from `offers`

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("mean", torch.tensor(0.0))
        self.register_buffer("std", torch.tensor(1.0))
        self.scalings: Any = nn.ModuleDict()

    def expect(self, equation: Equation, extra: int) -> None:
        """Prepare for further inputs, and for data that has no equation to give it a scale."""
        sizes = {"extra": extra}
        if not equation.known:
            sizes |= {"inputs": self.channels(equation), "outputs": equation.outputs}
        self.scalings.update({k: Scaling(n, equation.field_ndim) for k, n in sizes.items() if n})

    def channels_to_scale(self, problem: Problem, u: Fields) -> dict[Scaling, Any]:
        known = {"extra": problem.extra, "outputs": u}
        known |= (
            {"inputs": torch.cat([problem.u0, problem.nu], 1)} if "inputs" in self.scalings else {}
        )
        return {scaling: known[name] for name, scaling in self.scalings.items()}

    def extras(self, problem: Problem) -> list[Fields]:
        return [self.scalings["extra"](problem.extra)] if "extra" in self.scalings else []

    @property
    def trunk(self) -> int | None:
        """For an operator that is free of units, the intervals of its coarse grid."""
        return None

    def channels(self, equation: Equation) -> int:
        return equation.components + equation.coefficients

    def offers(self, equation: Equation, conditions: int) -> dict[str, int]:
        """The sizes of what it hands its network."""
        extra = len(self.scalings["extra"].mean) if "extra" in self.scalings else 0
        return {"inputs": self.channels(equation) + extra, "conditions": conditions}

    def forward(self, problem: Problem, conditions: Conditions) -> Fields:
        fields, scale = [problem.u0, problem.nu], self
        if "inputs" in self.scalings:
            fields, scale = (
                [self.scalings["inputs"](torch.cat(fields, 1))],
                self.scalings["outputs"],
            )
        output = self.network(
            torch.cat([*fields, *self.extras(problem)], 1), conditions, problem.grid
        )
        return scale.mean + scale.std * output.to(self.std.dtype)


class ResidualOperator(Operator):
    """FrFNO: the base field, plus a residual from u₀, ν and the bases at neighbouring orders.

    Args:
        base_steps: Use the paper's symbol and the response of so many L1 steps, to match the
            paper's labels. None gives the exact response.
    """

    def __init__(self, base_steps: int | None, neighbors: bool, diagonal: bool) -> None:
        super().__init__()
        self.steps, self.neighbors, self.diagonal = base_steps, neighbors, diagonal

    def channels(self, equation: Equation) -> int:
        return super().channels(equation) + equation.components * (5 if self.neighbors else 1)

    def forward(self, problem: Problem, conditions: Conditions) -> Fields:
        variants = [problem]
        if self.neighbors:
            alphas = (problem.alpha + d for d in (ALPHA_OFFSET, -ALPHA_OFFSET))
            variants += [
                replace(
                    problem, alpha=a.clamp_min(_LOWEST_ORDER).minimum(problem.alpha.detach().ceil())
                )
                for a in alphas
            ]
            ss = (problem.s + d for d in (S_OFFSET, -S_OFFSET))
            variants += [replace(problem, s=s.clamp_min(_LOWEST_ORDER)) for s in ss]
        linear = problem.discretised(accurate=self.steps is None)
        bases = base_fields(linear, variants, steps=self.steps, diagonal=self.diagonal)
        base, *others = problem.grid.embed(bases)
        fields = torch.cat([problem.u0, base, problem.nu, *others, *self.extras(problem)], 1)
        return base + self.std * self.network(fields, conditions, problem.grid).to(base.dtype)


class DuhamelOperator(Operator):
    """The exact base field, plus a residual from the Duhamel network.

    Its inputs are u₀, the bases at three multiples of the mean ν, a first estimate of what
    N adds (t^α N at the least damped base, through a resolvent), and log(ν / mean ν).
    """

    multiples = (1.0, 0.35, 2.5)

    def __init__(self, diagonal: bool) -> None:
        super().__init__()
        self.diagonal = diagonal

    def channels(self, equation: Equation) -> int:
        return equation.components * (2 + len(self.multiples)) + equation.coefficients

    def forward(self, problem: Problem, conditions: Conditions) -> Fields:
        grid, mean = problem.grid, problem.mean_nu()
        frozen = problem.per_sample(mean)
        variants = [replace(problem, nu=frozen * multiple) for multiple in self.multiples]
        bases = base_fields(problem, variants, diagonal=self.diagonal)
        with full_precision(bases.device):
            clock = problem.time**problem.alpha
            z = grid.symbol_power(problem.s) * (clock * mean.mean(1))[:, None]
            source = grid.transform(problem.equation.nonlinear(bases[1], grid))
            estimate = grid.inverse(source * (clock[:, None] / (1 + z)))
        scaled = torch.cat([grid.interior(problem.u0), *bases, estimate], 1) / self.std
        contrast = problem.contrast()
        residual = self.network(
            torch.cat([scaled, *map(grid.interior, self.extras(problem)), 2 * contrast], 1),
            conditions,
            grid,
            clock,
            z,
        )
        return grid.embed(bases[0] + self.std * residual.to(bases.dtype))
