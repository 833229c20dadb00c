"""Uniform steps over a batch: chunking, trying again, and checking that there were enough."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from frfno.equations.problem import Fields, Problem
from frfno.solver.chunks import in_chunks
from frfno.solver.forcing import Forcing
from frfno.solver.report import UnstableError
from frfno.solver.solution import MAX_STEPS
from frfno.solver.uniform.schemes import Scheme
from frfno.solver.uniform.stability import MOST_STEPS, net_rate, published_steps, unstable
from frfno.solver.uniform.stepper import Stepper

# An iteration that still changes u by this share of its norm has not converged.
_LARGEST_DEFECT = 0.03
_FAR = 0.05  # a time error that is reported


@dataclass(frozen=True)
class Solution:
    """The last step solved  u - history = kappa·F(u),  which PINO's residual repeats."""

    u: Float[Tensor, "time batch component *nodes"]
    history: Fields
    kappa: Float[Tensor, "batch"]
    steps: Int[Tensor, "batch"]


def integrate(
    problem: Problem,
    scheme: Scheme,
    steps: int | None = None,
    *,
    retry: bool = True,
    times: Sequence[Fraction] = (Fraction(1),),
    forcing: Forcing | None = None,
) -> Solution:
    """Solve every sample; no sample's result depends on the others.

    Args:
        steps: The steps of the first attempt; the paper's by default.
        retry: Solve an unstable sample again with twice the steps, instead of raising.
        times: When to record u, as fractions of the horizon.
    """
    problem = problem.fused()
    plan = torch.full((len(problem),), steps or published_steps(problem.grid))
    multiple = math.lcm(*(time.denominator for time in times))
    plan = (plan + multiple - 1) // multiple * multiple
    u0 = problem.u0
    solution = Solution(
        u0.new_empty(len(times), *u0.shape), u0.new_empty(u0.shape), u0.new_empty(len(u0)), plan
    )

    def solve(chunk: np.ndarray) -> None:
        group = torch.from_numpy(chunk)
        while len(
            group := group[~_attempt(problem, scheme, group, times, forcing, solution).cpu()]
        ):
            if not retry or (count := int(plan[group[0]])) > MOST_STEPS / 2:
                raise unstable(problem, scheme, int(group[0]), int(plan[group[0]]))
            plan[group] = 2 * count

    plain = forcing is None or forcing.function is None
    in_chunks(problem, np.arange(len(problem)), solve, threads=plain)
    return solution


def _attempt(
    problem: Problem,
    scheme: Scheme,
    group: Int[Tensor, "group"],
    times: Sequence[Fraction],
    forcing: Forcing | None,
    solution: Solution,
) -> Bool[Tensor, "group"]:
    """Solve a group that shares its step count into `solution`; say which were stable."""
    steps, grid = int(solution.steps[group[0]]), problem.grid
    group = group.to(problem.u0.device)
    part = problem[group]
    source = None if forcing is None else lambda t: grid.interior(forcing(t)[group]).to(part.u0)
    slots: dict[int, list[int]] = {}
    for slot, time in enumerate(times):
        slots.setdefault(int(time * steps), []).append(slot)

    stepper = Stepper(part, scheme, steps, source)
    defect = part.u0.new_zeros(len(part))
    for step in range(steps + 1):
        if step:
            stepper.advance()
        if scheme.accurate and step and (step % 4 == 0 or step == steps):
            defect = torch.maximum(defect, stepper.defect())
        for slot in slots.get(step, ()):
            solution.u[slot, group] = grid.embed(stepper.u)
    solution.history[group] = grid.embed(stepper.u - stepper.increment - stepper.past)
    solution.kappa[group] = stepper.kappa

    first, last, change = (
        f.flatten(1).double().norm(dim=1) for f in (part.started().u0, stepper.u, stepper.increment)
    )
    # A blow-up that is still finite gains most of its size in the last step. So does a short
    # forced solve from rest, which is why that is not judged.
    runaway = (change > torch.maximum(first, last / 2)) & (
        (forcing is None and not part.is_driven()) or steps > 8
    )
    scale = torch.maximum(first, last)
    return last.isfinite() & ~runaway & (defect <= _LARGEST_DEFECT * scale)


def audit(
    problem: Problem,
    scheme: Scheme,
    solution: Solution,
    times: Sequence[float],
    forcing: Forcing | None = None,
    *,
    everything: bool = False,
) -> tuple[np.ndarray, str | None]:
    """The time error of each doubtful sample, or of all, and what to say if one is far off.

    It is measured by solving the same discrete equation to a tolerance. Others' errors are 0.
    """
    error, steps = np.zeros(len(problem)), solution.steps.numpy()
    doubtful = np.ones(len(problem), bool) if everything else _doubtful(problem, scheme, steps)
    if not doubtful.any():
        return error, None
    from frfno.solver import methods  # loads numba

    samples, tol = doubtful.nonzero()[0], 1e-4 if everything else _FAR / 5
    part = problem.discretised(accurate=scheme.accurate)[samples]
    try:
        source = None if forcing is None else forcing.of(samples)
        truth = methods.integrate(part, times, tol, MAX_STEPS // (1 if everything else 10), source)
    except UnstableError as failure:
        error[samples[failure.sample]] = np.inf
        return (
            error,
            f"uniform steps gave an answer, but sample {samples[failure.sample]} {failure.reason}",
        )
    size = truth.u.flatten(2).double().norm(dim=2)
    least = 1e-3 * torch.maximum(size.amax(0), part.u0.flatten(1).double().norm(dim=1))
    apart = (part.grid.interior(solution.u[:, samples]) - truth.u).flatten(2).double().norm(dim=2)
    error[samples] = (apart / size.maximum(least)).nan_to_num(0).amax(0).cpu().numpy()
    worst = int(error.argmax())
    if error[worst] <= _FAR:
        return error, None
    return error, (
        f"{steps[worst]} uniform steps are far from converged: sample {worst} is about "
        f"{100 * error[worst]:.0f} % from the limit of short steps, and {(error > _FAR).sum()} of "
        f"{len(error)} sample(s) are over {100 * _FAR:g} %. Take more steps, or use the accurate "
        "scheme without steps, which meets a tolerance"
    )


def _doubtful(problem: Problem, scheme: Scheme, steps: np.ndarray) -> np.ndarray:
    """Where uniform steps are known to fail: contrast in ν, rotation, and stiff reactions."""
    nu, equation = problem.grid.interior(problem.nu).flatten(2), problem.equation
    contrast = (nu.amax(2) / nu.amin(2)).amax(1).double().cpu().numpy()
    alpha = problem.alpha.detach().double().cpu().numpy()
    rate = np.full(len(problem), np.abs(equation.coupling or 0).max(), float)
    if not (equation.is_linear or equation.flow_axes) or equation.component_names:
        rate += net_rate(problem).detach().cpu().numpy()
    with np.errstate(over="ignore"):
        turns = (rate * equation.horizon**alpha) ** (1 / alpha)
    # The sweeps lag where ν is small. These steps per unit of contrast keep that near `_FAR`.
    lagging = (contrast > 6) & (steps < (8 if scheme.accurate else 22) * contrast)
    return lagging | (turns * turns > _FAR * steps) | problem.is_timed()
