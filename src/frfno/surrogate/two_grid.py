"""`model=two_grid`: the answer of two grids as the base field, and a network for what it leaves."""

import torch
from torch import Tensor

from frfno.equations import Equation
from frfno.equations.base import State
from frfno.equations.problem import Fields, Problem
from frfno.equations.scaling import WAVENUMBER, scales
from frfno.numerics.levels import Levels, wall_nearness
from frfno.runtime.precision import full_precision
from frfno.solver import fast
from frfno.surrogate.two_level import PerSample, TwoLevelOperator, rms

_TRUNK_WALLS, _DECODER_WALLS = (0.5,), (1.0, 4.0)


def two_grid_base(problem: Problem, intervals: int) -> Fields:
    """The answer, and after its components those of the fine step's correction."""
    found = fast.answer(problem, intervals)
    return problem.grid.embed(torch.cat([found.u[0], found.correction[0]], 1))


class TwoGridOperator(TwoLevelOperator):
    """What is left is of the size of the correction, and lies where that or the slope is large.

    So the network's inputs and output are scaled by those, and are of order one in any units.
    """

    def channels(self, equation: Equation) -> int:
        return 4 * equation.components + equation.field_ndim + equation.coefficients

    def offers(self, equation: Equation, conditions: int) -> dict[str, int]:
        ndim = equation.field_ndim
        return {
            "inputs": self.channels(equation),
            "conditions": 6 + len(scales(equation).rates),
            "details": (3 + 3 * ndim) * equation.components
            + equation.coefficients
            + len(_DECODER_WALLS) * ndim,
        }

    def interior(self, problem: Problem, columns: slice | None = None) -> State:
        grid, wide, trunk = problem.grid, problem.per_sample, self.trunk
        units, levels = scales(problem.equation), Levels.of(grid, trunk)
        base = two_grid_base(problem, trunk) if problem.base is None else problem.base
        u, change = grid.interior(base).chunk(2, 1)
        like = u.dtype, u.device

        def over(field: State, scale: PerSample) -> State:
            return (field * wide(units.sign / scale)).asinh()

        def cut(field: State) -> State:
            return field if columns is None else field[..., columns]

        with full_precision(u.device):
            u0, contrast = grid.interior(problem.u0), problem.contrast()
            initial, size, moved, deviation = rms(u0), rms(u), rms(change), rms(contrast)
            moved = moved + 1e-4 * size
            clock = 1 / problem.memory().weight(problem.time.clamp_min(1e-30))
            reach = clock * problem.mean_nu().mean(1)
            z = levels.coarse.symbol_power(problem.s) * reach[:, None]
            diffusion = reach * (WAVENUMBER / units.length) ** (2 * problem.s)
            groups = [
                clock * abs(rate) * size**power
                for rate, power in zip(units.rates, units.powers, strict=True)
            ]
            positive = [
                diffusion,
                30 * moved / size,
                size / (initial + size),
                *(g / (1 + diffusion) for g in groups),
            ]
            linear = torch.stack([4 * problem.alpha - 3, 4 * problem.s - 3, 2 * deviation - 0.7], 1)
            conditions = torch.cat(
                [linear, (torch.stack(positive, 1) + 0.01).log() / 2 + 0.7], 1
            ).clamp(-3, 3)

            states = torch.cat(
                [over(u0, initial + size / 10), over(u, size), over(change, moved)], 1
            )
            others = torch.cat([over(change, moved).abs(), contrast / wide(deviation + 0.1)], 1)
            walls = wall_nearness(levels.coarse, trunk, _TRUNK_WALLS, *like)
            fields = [
                levels.down(states, state=True),
                walls.expand(len(u), *walls.shape[1:]),
                levels.down(others, state=False),
            ]

            details, local = (
                [over(cut(u), size), over(cut(change), moved), over(cut(u0 - u), initial + size)],
                cut(change).abs(),
            )
            for dim, axis in zip(grid.dims, grid.axes, strict=True):
                slope, bend, drift = (
                    cut(d)
                    for d in _differences(axis.ghosts(u, dim, 1), axis.ghosts(change, dim, 1), dim)
                )
                cells = axis.intervals / trunk
                details += [
                    over(slope * cells, size),
                    over(bend * cells, moved),
                    over(drift, moved),
                ]
                local = local + slope.abs() * wide(cells * moved / size)
            details += [
                cut(contrast) / wide(deviation + 0.1),
                cut(wall_nearness(grid, trunk, _DECODER_WALLS, *like)),
            ]
        pace = sum((g for g, power in zip(groups, units.powers, strict=True) if power), 0 * clock)
        unit = Levels.of(grid, trunk, units.length)
        residual = self.network(
            torch.cat(fields, 1),
            conditions,
            unit,
            (pace / WAVENUMBER).clamp_max(10),
            z,
            details,
            columns,
        )
        # Where the query grid is the coarse one, nothing was corrected, and nothing is added.
        factor = units.sign * (wide(rms(change)) + local) / 2
        return torch.addcmul(cut(u), factor, residual.to(u.dtype))


def _differences(u: Tensor, change: Tensor, dim: int) -> tuple[Tensor, Tensor, Tensor]:
    """Of fields with a ghost node at each end: u's first and second, and the change's first."""
    count = u.shape[dim] - 2
    slope, drift = (f.narrow(dim, 2, count) - f.narrow(dim, 0, count) for f in (u, change))
    return slope, u.diff(2, dim), drift
