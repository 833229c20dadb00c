"""Which way each sample goes in a model that serves a whole equation.

The network takes the samples that are like those on which it beats two grids. The others go to two
grids, and from there to a finer coarse grid for as long as their correction is large.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from frfno.equations.problem import Fields, Problem
from frfno.runtime.autograd import with_understudy
from frfno.runtime.devices import upload
from frfno.solver import fast
from frfno.solver.report import UnstableError
from frfno.surrogate import ranges
from frfno.surrogate.predictor import Predictor

_INPUTS = "u0", "nu", "alpha", "s"
_FIRST = {1: 64, 2: 32, 3: 16}  # intervals of the first coarse grid, by dimension
_ACCEPTED, WARNED = 0.015, 0.025  # estimates above which a finer one is tried, and the last doubted


@dataclass(frozen=True)
class PredictInfo:
    """How a prediction went. Each entry has one value for each sample.

    Attributes:
        route: "network", "solver", or as in "two grids from 33".
        error: The estimated relative L2 error against the solver on the same grid, at the worst
            time. It is masked for the network, which has none.
    """

    route: np.ndarray
    error: np.ma.MaskedArray

    @classmethod
    def of_network(cls, count: int) -> "PredictInfo":
        return cls(np.full(count, "network", object), np.ma.masked_array(np.zeros(count), True))


def answers(
    model: Predictor, problems: Sequence[Problem], outside: str
) -> tuple[list[Fields], list[str], PredictInfo]:
    """For one problem, or for the same at several times; what is left to warn of; and the ways.

    Two grids have first derivatives only. Higher ones are those of the network, if there is one.
    """
    inputs, notes = [getattr(problems[0], name) for name in _INPUTS], []
    wanted = torch.is_grad_enabled() and any(v.requires_grad for v in inputs)
    if not (wanted and model.has_network) or model.equation.tracked:
        return _routed(model, problems, outside)

    def posed(values: Sequence[Any]) -> list[Problem]:
        return [replace(p, **dict(zip(_INPUTS, values, strict=True))) for p in problems]

    def routed(*values: torch.Tensor) -> torch.Tensor:
        notes.append(_routed(model, posed(values), outside))
        return torch.stack(notes[0][0])

    def by_network(*values: torch.Tensor) -> torch.Tensor:
        return torch.stack([model.answer(model.admit(p)) for p in posed(values)])

    return list(with_understudy(routed, by_network, *inputs)), *notes[0][1:]


def _routed(
    model: Predictor, problems: Sequence[Problem], outside: str
) -> tuple[list[Fields], list[str], PredictInfo]:
    last = max(problems, key=lambda problem: float(problem.time.detach().max()))
    grid, info = last.grid, PredictInfo.of_network(len(last))
    shares = [float(p.time.max() / last.time.max()) if last.time.any() else 0.0 for p in problems]
    u, waiting = last.u0.new_zeros(len(problems), *last.u0.shape), np.arange(len(last))
    if (special := _for_the_network(model, problems)).any():
        index, waiting = upload(special.nonzero()[0], u.device), waiting[~special]
        for i, problem in enumerate(problems):
            u[i, index] = _narrow(model).answer(model.admit(problem[special]))
    for intervals in _ladder(last, outside):
        limit = WARNED if intervals is None else _ACCEPTED
        solved, found = _surviving(last, waiting, intervals, shares)
        if found is not None:
            u[:, upload(solved, u.device)] = grid.embed(found.u).to(u)
            own = (
                "solver" if intervals is None else f"two grids from {intervals + grid.axes[0].ends}"
            )
            info.route[solved], info.error[solved] = own, found.error
        info.error[np.setdiff1d(waiting, solved)] = 1.0
        waiting = waiting[info.error.filled(0)[waiting] > limit]
        if intervals is not None and outside == "solve" and 4 * intervals > max(grid.intervals):
            waiting = waiting[info.error.filled(0)[waiting] > WARNED]
    if len(lost := waiting[info.error.filled(0)[waiting] >= 1]):  # no coarse grid holds them
        found = _surviving(last, lost, None, shares)[1]
        assert found is not None
        u[:, upload(lost, u.device)] = grid.embed(found.u).to(u)
        info.route[lost], info.error[lost] = "solver", found.error
    errors, reasons = info.error.filled(0), []
    if count := int((errors > WARNED).sum()):
        reasons.append(
            f"the error of two grids is about {100 * errors.max():.2g} % in sample "
            f"{errors.argmax()}, and above {100 * WARNED:g} % in {count} of {len(last)} "
            "sample(s), as u has finer structure than half the nodes hold"
        )
        if outside == "raise":
            raise ValueError(f"{reasons[0]}: use frfno.solve, or pass outside='solve'")
    return list(u), reasons, info


def _narrow(model: Predictor) -> Predictor:
    """The network of the published fields, which for some equations is the only one."""
    return model if model.specialist is None else model.specialist


def _for_the_network(model: Predictor, problems: Sequence[Problem]) -> np.ndarray:
    first = problems[0]
    if (
        not model.has_network
        or first.orders is not None
        or first.equation.time_order is not None
        or first.nu.shape[1] > first.equation.coefficients
    ):
        return np.zeros(len(first), bool)
    trunk, own = model.operator.trunk, _narrow(model).ranges
    each = [ranges.typical(own, ranges.statistics(p.with_coefficients(), trunk)) for p in problems]
    return torch.stack(each).all(0).cpu().numpy()


def _ladder(problem: Problem, outside: str) -> list[int | None]:
    """The coarse grids up to half the nodes. None stands for the solver."""
    first, most = _FIRST.get(problem.equation.ndim, 1), max(problem.grid.intervals)
    coarse: list[int | None] = [
        first * 2**k for k in range((3 * most // (4 * first)).bit_length()) if problem.equation.ndim
    ]
    return coarse + [None] * (outside == "solve" or not coarse)


def _surviving(
    problem: Problem, samples: np.ndarray, intervals: int | None, shares: Sequence[float]
) -> tuple[np.ndarray, fast.Answer | None]:
    """Those that do not blow up on a coarse grid, with their answer."""
    while len(samples):
        try:
            return samples, fast.answer(problem[samples], intervals, shares, checked=False)
        except UnstableError as error:
            if intervals is None:
                raise UnstableError(error.reason, int(samples[error.sample])) from None
            samples = np.delete(samples, error.sample)
    return samples, None
