"""α = 1 with a uniform ν: the linear part is exact, and there is no history.

Cox and Matthews' fourth-order exponential Runge-Kutta method takes N explicitly. The steps grow
by half until two solves agree. What needs too many, being stiff, is left to implicit steps.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from frfno.equations.problem import Problem
from frfno.numerics.spectra import RESOLVED, spectra
from frfno.runtime.devices import upload
from frfno.solver.chunks import in_chunks
from frfno.solver.implicit.linearisation import must_stay_local
from frfno.solver.implicit.sweeps import norms
from frfno.solver.slope import source
from frfno.solver.solution import NOISE, TIGHTEST_SINGLE, Request, Solution
from frfno.solver.uniform.stability import net_rate

_MOST_STEPS = 1024  # across the horizon, beside those that snapshots add
_MOST_UNEVEN = 8  # snapshots; each costs steps and coefficients, and implicit steps pass them by
_FEW_STEPS = 8  # up to which threads do not pay, and a solve on half the nodes is tried
_WORTH_HALVING, _EMPTY = 48, 0.1  # nodes an axis; and the share of `tol` that upper modes may hold
_STABLE = 2.8  # the largest rate·step on the imaginary axis that fourth-order Runge-Kutta bears
_LADDER = np.array([2, 3, 5, 8, 12, 18, 27, 41, 62, 93, 140, 210, 315, 473, _MOST_STEPS])


@dataclass(frozen=True)
class _Space:
    """Where the linear part is diagonal: dv/dt = -rate·v + term(v).

    `field` gives u from v, and `beyond` what the modes outside the space add to it at a time.
    `measure` gives the fields' norms, and the share of them that the space does not resolve;
    `unresolved` is that share at the start.
    """

    start: Tensor
    rate: Tensor
    term: Callable[[Tensor], Tensor]
    field: Callable[[Tensor], Tensor]
    measure: Callable[[Tensor], tuple[Tensor, Tensor]]
    unresolved: Tensor
    beyond: Callable[[float], Tensor] | None = None

    @cached_property
    def slope(self) -> Tensor:
        return self.term(self.start)


def suits(problem: Problem) -> np.ndarray:
    if not (local := problem.memory().is_local).any() or problem.equation.diffusion is not None:
        return np.zeros(len(problem), bool)
    return problem.operator().is_diagonal() & local


def solve(request: Request) -> Solution | None:
    size, tol, times = norms(request.problem.u0).max(1), request.tol, request.times
    single = tol >= TIGHTEST_SINGLE and bool((np.abs(np.log10(size + (size == 0))) < 8).all())
    solution = Solution.pending(request)
    if len(times) > _MOST_UNEVEN and np.ptp(spans := np.diff(times)) > 1e-9 * spans.mean():
        return None
    if not single:
        request = replace(request, problem=request.problem_in(torch.float64))
    if request.max_steps >= _FEW_STEPS:
        _on_half_the_nodes(request, solution)
    for spectral in (True, False):
        _take_steps(request, solution, spectral)
    return solution


def _take_steps(request: Request, solution: Solution, spectral: bool) -> None:
    """For the samples that are still open."""
    tol, times, end = request.tol, request.times, float(request.times[-1])
    if not (open_ := solution.error > tol).any():
        return
    chosen = (open_ & (spectral or ~must_stay_local(request.problem, request.ends))).nonzero()[0]
    if len(chosen) and (space := _space(request[chosen], spectral)) is not None:
        if spectral:
            rate = _sweeping_rate(space, request.problem.grid.ndim) / _STABLE
        else:
            rate = net_rate(request.problem[chosen])
        turns = rate.double().cpu().numpy() * (end if spectral else request.ends[chosen])
        first = np.maximum(_first_count(space, end, tol), turns)
        first = np.where(space.unresolved.cpu().numpy() < RESOLVED, first, np.inf)
        first = _LADDER[np.searchsorted(_LADDER, first).clip(max=len(_LADDER) - 1)]
        while (first < _MOST_STEPS).any():  # samples with like counts start together
            alike = (first <= 3 * first.min()) & (first < _MOST_STEPS)
            group, count = chosen[alike], np.sort(first[alike])[alike.sum() // 2]
            first[alike] = _MOST_STEPS
            steps = np.ceil(np.diff(times, prepend=0) / end * count - 1e-9).clip(1).astype(int)
            work = partial(_refine, request, spectral=spectral, steps=steps, solution=solution)
            if count > _FEW_STEPS:
                in_chunks(request.problem, group, work, threads=True)
            else:
                work(group, space=space if len(group) == len(chosen) else None)


def _on_half_the_nodes(request: Request, solution: Solution) -> None:
    """Mild flows whose upper modes are empty, and stay so."""
    problem, grid, tol = request.problem, request.problem.grid, request.tol
    if min(grid.shape) < _WORTH_HALVING or grid.ndim == 1 or problem.spectral_term() is None:
        return
    half = replace(grid, shape=tuple(n // 2 for n in grid.shape))
    u0 = grid.resample(problem.u0, half).contiguous()
    lost = norms(half.resample(u0, grid) - problem.u0) / (norms(problem.u0) + 1e-300)
    if not len(chosen := (lost.max(1) < _EMPTY * tol).nonzero()[0]):
        return
    coarse = replace(problem, grid=half, u0=u0, nu=grid.by_cubics(problem.nu, half))
    part = replace(request, problem=coarse, tol=(1 - 2 * _EMPTY) * tol, max_steps=_FEW_STEPS)[
        chosen
    ]
    _take_steps(part, found := Solution.pending(part), True)
    tail = np.array([found.in_space.get(b, np.inf) for b in range(len(chosen))])
    if len(met := (tail < _EMPTY * tol).nonzero()[0]):
        u = half.resample(found.u[:, upload(met, u0.device)], grid)
        solution.put(chosen[met], u, found.error[met] + 2 * tail[met], found.steps[met])
        solution.note_in_space(chosen[met], tail[met])


def _sweeping_rate(space: _Space, ndim: int) -> Tensor:
    """How fast the flow moves the shortest waves, less their damping, by probing with one."""
    wave, size = torch.zeros_like(space.start), space.measure(space.start)[0] * 1e-3 + 1e-30
    index = tuple(n // 8 for n in wave.shape[:ndim])  # at three quarters of the limit
    wave[index] = size
    moved, probe = (
        space.field(v).flatten(1).abs().amax(1)
        for v in (space.term(space.start + wave) - space.slope, wave)
    )
    return (moved / probe * 1.3 - space.rate[index].amin(-1)).nan_to_num(0)


def _first_count(space: _Space, end: float, tol: float) -> np.ndarray:
    """A guess from how fast N changes u at the start, less what diffusion takes of that."""
    size = space.measure(space.start)[0].norm(dim=1)
    change = space.measure(space.slope * (end / (1 + space.rate * end)))[0].norm(dim=1)
    return (change / size).nan_to_num(1, 1).double().cpu().numpy() * (1e-3 / tol) ** 0.25


def _refine(
    request: Request,
    samples: np.ndarray,
    spectral: bool,
    steps: np.ndarray,
    solution: Solution,
    space: _Space | None = None,
) -> None:
    before, gap = None, np.full(len(samples), np.inf)
    tol, spans = request.tol, np.diff(request.times, prepend=0)
    noise = NOISE * torch.finfo(request.problem.u0.dtype).eps / tol
    while len(samples) and steps.sum() <= min(request.max_steps, _MOST_STEPS + 4 * len(spans)):
        space = space or _space(request[samples], spectral)
        assert space is not None
        u, peak, tail = _integrate(space, spans, steps)
        size = np.maximum(norms(u.flatten(0, 1)).reshape(len(u), *peak.shape), request.floor * peak)
        stable = np.isfinite(size).all((0, 2)) & np.isfinite(peak).all(1)
        going = np.ones(len(samples), bool)
        if before is not None:
            apart = norms((u - before).flatten(0, 1)).reshape(size.shape)
            apart = np.nan_to_num(apart / (size + 1e-300), nan=np.inf).max((0, 2))
            # Stiffness can lower the order to one, and two errors can agree by chance. So the gap
            # is believed to fall no faster than at order four, and a first gap counts double.
            error = np.where(gap < 0.3, 2 * np.maximum(apart, gap / 1.5**4), 4 * apart)
            error = error if request.checked else np.minimum(error, apart)
            rounded = ((size < noise * peak.max(1, keepdims=True)) & (peak > 0)).any((0, 2))
            met = stable & (error <= tol) & (tail < RESOLVED) & ~rounded
            solution.put(samples[met], u[:, met], error[met], int(steps.sum()))
            if spectral:
                solution.note_in_space(samples[met], tail[met])
            # More steps do not help a front, nor a result that is lost in rounding.
            going, gap = ~met & ~((apart < 0.1) & ((tail >= RESOLVED) | rounded)), apart
        if not going.all():
            space, samples, u, gap = None, samples[going], u[:, going], gap[going]
        before, steps = u, (3 * steps + 1) // 2


def _space(request: Request, spectral: bool) -> _Space | None:
    """A sample whose times are stretched has its rates multiplied instead."""
    problem = request.problem
    grid, u0 = problem.grid, problem.grid.interior(problem.u0)
    nu, stretch = grid.interior(problem.nu).flatten(2)[..., 0], None
    if (request.stretch != 1).any():
        nu = nu * (stretch := upload(request.stretch[:, None], u0.device, u0.dtype))

    def stretched(term: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
        return term if stretch is None else lambda modes: term(modes) * stretch

    if spectral:
        if (term := problem.spectral_term()) is None:
            return None
        basis = spectra(grid, u0.dtype, u0.device)
        shared = bool((problem.s == problem.s[0]).all() & (nu == nu[0]).all())
        rate = (
            nu[:1] * basis.symbol ** problem.s[0]
            if shared
            else nu * basis.symbol ** problem.s[:, None]
        )
        start = basis.transform(u0)
        beyond = u0 - basis.inverse(start)
        size, share = basis.measure(start, beyond)
        faint = bool((beyond.flatten(2).norm(dim=2) <= 10 * torch.finfo(u0.dtype).eps * size).all())

        def decayed(time: float) -> Tensor:
            """The modes beyond the dealiasing limit only decay."""
            decay = (grid.symbol_power(problem.s) * nu * -time).exp()
            return grid.inverse(grid.transform(beyond) * decay)

        rest = None if faint else decayed
        return _Space(start, rate, stretched(term), basis.inverse, basis.measure, share, rest)
    lift = grid.lift(u0)

    def field(modes: Tensor) -> Tensor:
        return grid.inverse(modes) + lift if grid.lifted else grid.inverse(modes)

    return _Space(
        grid.transform(u0 - lift),
        grid.symbol_power(problem.s) * nu,
        stretched(lambda modes: grid.transform(source(problem, field(modes)))),
        field,
        lambda modes: (modes.flatten(0, -3).norm(dim=0), modes.new_zeros(len(u0))),
        u0.new_zeros(len(u0)),
    )


def _integrate(
    space: _Space, spans: np.ndarray, steps: np.ndarray
) -> tuple[Tensor, np.ndarray, np.ndarray]:
    """The fields at the end of each span, the largest norms, and the largest unresolved share."""
    v, length = space.start, math.nan
    fields: list[Tensor] = []
    peak, tail = space.measure(v)
    every = max(1, int(steps.sum()) // 4)
    for span, count in zip(spans.tolist(), steps.tolist(), strict=True):
        if not math.isclose(span / count, length, rel_tol=1e-11):
            length = span / count
            half, stage, whole, first, middle, last = (
                c.to(v.dtype) for c in _coefficients(space.rate, length)
            )
        for step in range(count):
            slope, carried = space.slope if v is space.start else space.term(v), v * half
            a = torch.addcmul(carried, slope, stage)
            at_a = space.term(a)
            at_b = space.term(carried.addcmul_(stage, at_a))
            v = (v * whole).addcmul_(first, slope).addcmul_(middle, at_a.add_(at_b))
            v.addcmul_(last, space.term(a.mul_(half).addcmul_(stage, at_b.mul_(2).sub_(slope))))
            if (step + 1) % every == 0 or step + 1 == count:
                norm, share = space.measure(v)
                peak, tail = torch.maximum(peak, norm), torch.maximum(tail, share)
        u, time = space.field(v), float(spans[: len(fields) + 1].sum())
        fields.append(u if space.beyond is None else u + space.beyond(time))
        if not bool(peak.isfinite().all(1).any()):
            fields += fields[-1:] * (len(spans) - len(fields))
            break
    return torch.stack(fields), peak.double().cpu().numpy(), tail.double().cpu().numpy()


def _coefficients(rate: Tensor, h: float) -> tuple[Tensor, ...]:
    """From φ₁, φ₂ and φ₃ of z = -rate·h; by φ₃'s series where their closed forms cancel."""
    z = (rate.double() * -h).clamp_max_(-1e-300)
    series = torch.full_like(z, 1 / math.factorial(8))
    for n in range(7, 2, -1):
        series = series.mul_(z).add_(1 / math.factorial(n))
    phi1, near = z.expm1() / z, z > -0.05
    phi2 = torch.where(near, series * z + 0.5, (phi1 - 1) / z)
    phi3 = torch.where(near, series, (phi2 - 0.5) / z)
    # Factors that would be denormal numbers make every product slow.
    half = torch.where(z > -40, (z / 2).exp(), 0)
    weights = phi1 - 3 * phi2 + 4 * phi3, 2 * phi2 - 4 * phi3, 4 * phi3 - phi2
    return half, (z / 2).expm1() / z * h, half * half, *(weight * h for weight in weights)
