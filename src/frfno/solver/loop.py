"""The time loop over a batch: choosing steps, chunking, and trying again."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from frfno.equations.problem import Fields, Problem
from frfno.numerics.precision import full_precision
from frfno.solver.schemes import RELAXED, Scheme
from frfno.solver.stability import MOST_RELAXATION, MOST_STEPS, first_attempt, unstable
from frfno.solver.stepper import RelaxedStepper, Stepper

# An iteration that still changes u by this share of its norm has not converged.
_LARGEST_DEFECT = 0.03
# Values per chunk: what stays in a CPU's cache, and what keeps a GPU busy.
_CHUNK = {"cpu": 2**16, "other": 2**24}

BatchForcing = Callable[[float], Fields]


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
    forcing: BatchForcing | None = None,
) -> Solution:
    """Solve every sample; no sample's result depends on the others.

    Args:
        steps: The steps of the first attempt; chosen per sample by default.
        retry: Solve an unstable sample again with twice the work, instead of raising.
        times: When to record u, as fractions of the horizon.
    """
    with torch.no_grad(), full_precision(problem.u0.device):
        plan, relaxation = first_attempt(problem, scheme, steps)
        multiple = math.lcm(*(time.denominator for time in times))
        plan = (plan + multiple - 1) // multiple * multiple
        solution = Solution(
            problem.u0.new_empty(len(times), *problem.u0.shape),
            problem.u0.new_empty(problem.u0.shape),
            problem.u0.new_empty(len(problem)),
            plan,
        )
        budget = _CHUNK.get(problem.u0.device.type, _CHUNK["other"])
        chunk = max(1, budget // problem.u0[0].numel())
        waiting = torch.ones(len(problem), dtype=torch.bool)
        while waiting.any():
            first = int(waiting.nonzero()[0])
            count, sigma = int(plan[first]), int(relaxation[first])
            group = (waiting & (plan == count) & (relaxation == sigma)).nonzero()[:chunk, 0]
            try:
                stable = _attempt(problem, scheme, sigma, group, times, forcing, solution)
            except torch.OutOfMemoryError:
                if len(group) == 1:
                    raise
                chunk = len(group) // 2
                continue
            failed = group[~stable.cpu()]
            if len(failed) and (not retry or count > MOST_STEPS / 2 or sigma > MOST_RELAXATION / 2):
                raise unstable(problem, scheme, int(failed[0]), count)
            waiting[group] = False
            waiting[failed] = True
            (relaxation if sigma else plan)[failed] *= 2
        return solution


def _attempt(
    problem: Problem,
    scheme: Scheme,
    sigma: int,
    group: Int[Tensor, "group"],
    times: Sequence[Fraction],
    forcing: BatchForcing | None,
    solution: Solution,
) -> Bool[Tensor, "group"]:
    """Solve a group that shares its step count into `solution`; say which were stable."""
    steps, grid = int(solution.steps[group[0]]), problem.grid
    group = group.to(problem.u0.device)
    part = problem[group]
    source = None if forcing is None else lambda t: grid.interior(forcing(t)[group])
    slots: dict[int, list[int]] = {}
    for slot, time in enumerate(times):
        slots.setdefault(int(time * steps), []).append(slot)

    if sigma:
        stepper: Stepper = RelaxedStepper(part, RELAXED, steps, source, sigma)
    else:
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
        f.flatten(1).norm(dim=1) for f in (part.u0, stepper.u, stepper.increment)
    )
    # A blow-up that is still finite gains most of its size in the last step. So does a short
    # forced solve from rest, which is why that is not judged.
    runaway = (change > torch.maximum(first, last / 2)) & (forcing is None or steps > 8)
    scale = torch.maximum(first, last)
    return last.isfinite() & ~runaway & (defect <= _LARGEST_DEFECT * scale)
