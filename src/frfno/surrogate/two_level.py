"""What the two-level network is given: fields and conditions that are free of units."""

from dataclasses import replace

import torch
from jaxtyping import Float
from torch import Tensor

from frfno.equations import Equation
from frfno.equations.base import State
from frfno.equations.problem import Fields, Problem
from frfno.equations.scaling import WAVENUMBER, scales, stated_terms
from frfno.networks.layers import Conditions
from frfno.networks.two_level import TwoLevel
from frfno.numerics.levels import Levels, wall_nearness
from frfno.runtime.devices import with_float64
from frfno.runtime.precision import full_precision
from frfno.solver.linear import base_fields
from frfno.surrogate.operators import Operator

PerSample = Float[Tensor, "batch"]
_SLOW, _FAST = 0.35, 2.5  # multiples of the mean ν
_TRUNK_WALLS, _DECODER_WALLS = (0.5,), (1.0, 4.0)
_TINY = 1e-30


def rms(u: State) -> PerSample:
    """Summed in float64, so that no choice of units overflows; never zero."""
    total = torch.linalg.vector_norm(u.flatten(1).to(with_float64(u.device)).double(), dim=1)
    return (total / u[0].numel() ** 0.5).to(u.dtype).to(u.device) + _TINY


def _nonlinear(problem: Problem, u: State, clock: PerSample) -> State:
    """t^α N(u). An N of one degree is taken at size one, lest u's powers leave float32."""
    equation, wide = problem.equation, problem.per_sample
    if equation.is_linear:
        return torch.zeros_like(u)
    if len(degrees := {term.degree for term in stated_terms(equation) or ()}) != 1:
        return equation.nonlinear(u, problem.grid) * wide(clock)
    size = rms(u)
    term = equation.nonlinear(u / wide(size), problem.grid)
    return term * wide(clock * size ** (degrees.pop() - 1)) * wide(size)


class TwoLevelOperator(Operator):
    """The exact base field, plus a residual of the size of its own first estimate.

    That estimate is what N and ν - mean ν would add through a resolvent. So a linear problem with
    uniform ν is exact, and the network's inputs and output are of order one in any units.
    """

    network: TwoLevel

    def __init__(self, diagonal: bool) -> None:
        super().__init__()
        self.diagonal = diagonal

    @property
    def trunk(self) -> int:
        return self.network.trunk

    def channels(self, equation: Equation) -> int:
        grid = equation.grid(8)
        probe = grid.interior(torch.zeros(1, equation.components, *grid.shape))
        further = sum(field.shape[1] for field in equation.nonlocal_fields(probe, grid))
        return 6 * equation.components + further + equation.field_ndim + equation.coefficients

    def offers(self, equation: Equation, conditions: int) -> dict[str, int]:
        own = (3 + len(equation.flow_axes)) * equation.components + equation.coefficients
        ratios = equation.coefficients - 1
        return {
            "inputs": self.channels(equation),
            "conditions": 9 + len(scales(equation).rates) + ratios,
            "details": own + len(_DECODER_WALLS) * equation.field_ndim,
        }

    def forward(self, problem: Problem, conditions: Conditions) -> Fields:
        return problem.grid.embed(self.interior(problem))

    def interior(self, problem: Problem, columns: slice | None = None) -> State:
        """The answer on the interior nodes, or on some `columns` of their last axis."""
        equation, grid, wide = problem.equation, problem.grid, problem.per_sample
        units, trunk = scales(equation), self.trunk
        levels, like = Levels.of(grid, trunk), (problem.u0.dtype, problem.u0.device)
        coarse, mean = levels.coarse, problem.mean_nu()
        base = base_fields(problem, [replace(problem, nu=wide(mean))], diagonal=self.diagonal)[0]
        with full_precision(base.device):
            u0, contrast = grid.interior(problem.u0), problem.contrast()
            start, seen = (levels.down(u, state=True) for u in (u0, base))
            medium = levels.down(contrast, state=False)
            small = replace(problem, grid=coarse, u0=coarse.embed(start), nu=wide(mean))
            twice = {name: torch.cat([value, value]) for name, value in small.tensors().items()}
            twice["nu"] = torch.cat([_SLOW * small.nu, _FAST * small.nu])
            both = replace(small, **twice)  # type: ignore[arg-type]
            slow, fast = base_fields(both, [both], diagonal=self.diagonal)[0].unflatten(0, (2, -1))

            clock = problem.time**problem.alpha
            reach = clock * mean.mean(1)
            z = coarse.symbol_power(problem.s) * reach[:, None]
            term = _nonlinear(small, slow, clock)
            sources = torch.cat([term, medium * (seen - start)], 1)
            estimates = coarse.inverse(coarse.transform(sources) / (1 + z))

            by_term, by_medium = estimates.chunk(2, 1)
            every = [start, seen, slow, slow - seen, start - seen, by_term, by_medium]
            sizes = rms(torch.stack(every, 1).flatten(0, 1)).view(-1, len(every)).unbind(1)
            initial, size, lasting, spread, change, of_term, of_medium = sizes
            size = size + 0.1 * lasting + 1e-6 * initial
            spread, change = spread + 1e-3 * size, change + 1e-3 * initial
            estimated = of_term + of_medium + 1e-7 * size
            deviation = rms(medium)

            diffusion = reach * (WAVENUMBER / units.length) ** (2 * problem.s)
            groups = [
                clock * abs(rate) * size**power
                for rate, power in zip(units.rates, units.powers, strict=True)
            ]
            pace = sum((g for g, p in zip(groups, units.powers, strict=True) if p), 0 * clock)
            positive = [diffusion, 2 * of_term / size, 2 * of_medium / size, size / initial]
            positive += [spread / size, *(group / (1 + diffusion) for group in groups)]
            positive += [mean[:, i] / (4 * mean[:, 0] + _TINY) for i in range(1, mean.shape[1])]
            linear = [4 * problem.alpha - 3, 4 * problem.s - 3, 2 * deviation - 0.7]
            linear.append(2 * of_term / estimated - 1)
            logarithms = (torch.stack(positive, 1) + 0.01).log() / 2 + 0.7
            conditions = torch.cat([torch.stack(linear, 1), logarithms], 1).clamp(-3, 3)

            def over(u: State, scale: PerSample) -> State:
                return u * wide(units.sign / scale)

            further = [over(u, rms(u)) for u in equation.nonlocal_fields(seen, coarse)]
            walls = wall_nearness(coarse, trunk, _TRUNK_WALLS, *like)
            fields = [over(start, initial), over(seen, size), over(slow - seen, spread)]
            fields += [over(fast - seen, spread), over(estimates, estimated), *further]
            fields += [
                walls.expand(base.shape[0], *walls.shape[1:]),
                medium / wide(deviation + 0.1),
            ]

            def cut(u: State) -> State:
                return u if columns is None else u[..., columns]

            details = []
            for axis in equation.flow_axes:  # a pointwise layer needs slopes to move a front
                dim, own = grid.dims[axis], grid.axes[axis]
                padded, count = (
                    own.ghosts(base if dim == -1 else cut(base), dim, 1),
                    base.shape[dim],
                )
                slope = padded.narrow(dim, 2, count) - padded.narrow(dim, 0, count)
                details.append(
                    over(cut(slope) if dim == -1 else slope, size * trunk / own.intervals)
                )
            base = cut(base)
            details += [
                over(base, size),
                over(base - levels.up(seen, state=True, columns=columns), size / 5),
                over(cut(u0) - base, change),
                cut(contrast) / wide(deviation + 0.1),
                cut(wall_nearness(grid, trunk, _DECODER_WALLS, *like)),
            ]
        unit = Levels.of(grid, trunk, units.length)
        pace = (pace / WAVENUMBER).clamp_max(10)
        residual = self.network(torch.cat(fields, 1), conditions, unit, pace, z, details, columns)
        factor = units.sign * estimated / (1 + estimated / size) * (initial > _TINY)
        return torch.addcmul(base, wide(factor), residual.to(base.dtype))

    def sampled(self, problem: Problem, target: Fields, seed: int) -> Fields:
        """`target` plus the error on a few columns, weighted to stand for them all."""
        grid = problem.grid
        stride = grid.intervals[-1] // self.trunk + 1
        if grid.ndim == 1 or stride < 3:
            return grid.embed(self.interior(problem))
        columns, known = slice(seed % stride, None, stride), grid.interior(target)
        error = torch.zeros_like(known)
        error[..., columns] = (self.interior(problem, columns) - known[..., columns]) * stride**0.5
        return target + grid.embed(grid.free(error))
