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
from frfno.solver.schemes import Scheme
from frfno.solver.stability import UnstableError, published_steps, round_up, stable_steps
from frfno.solver.stepper import Stepper

FEWEST_STEPS = 64  # a time error near 0.03 % on the published Burgers data
MOST_STEPS = 2**17
# The estimate ignores the decay of u, so a large one is often too large: start lower.
_LONGEST_FIRST_TRY = 1024
# An iteration that still changes u by this share of u₀ has not converged.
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
        retry: Solve an unstable sample again with twice the steps, instead of raising.
        times: When to record u, as fractions of the horizon.
    """
    with torch.no_grad(), full_precision(problem.u0.device):
        plan = _first_attempt(problem, scheme, steps)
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
            count = int(plan[waiting].min())
            group = (waiting & (plan == count)).nonzero()[:chunk, 0]
            try:
                failed = group[~_attempt(problem, scheme, group, times, forcing, solution).cpu()]
            except torch.OutOfMemoryError:
                if len(group) == 1:
                    raise
                chunk = len(group) // 2
                continue
            if len(failed) and (not retry or 2 * count > MOST_STEPS):
                raise _unstable(problem, scheme, int(failed[0]), count)
            waiting[group] = False
            waiting[failed] = True
            plan[failed] *= 2
        return solution


def _first_attempt(problem: Problem, scheme: Scheme, steps: int | None) -> Int[Tensor, "batch"]:
    if steps is not None or not scheme.accurate:
        return torch.full((len(problem),), steps or published_steps(problem.grid))
    estimate = stable_steps(problem, scheme).nan_to_num(math.inf)
    if (hopeless := estimate > 64 * MOST_STEPS).any():
        raise _unstable(problem, scheme, int(hopeless.nonzero()[0]), None)
    return round_up(estimate.clamp(FEWEST_STEPS, _LONGEST_FIRST_TRY))


def _attempt(
    problem: Problem,
    scheme: Scheme,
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
    solution.kappa[group] = stepper.kappa.flatten()

    first, last, change = (f.flatten(1).norm(dim=1) for f in (part.u0, stepper.u, stepper.increment))
    # A blow-up that is still finite gains most of its size in the last step. So does a short
    # forced solve from rest, which is why that is not judged.
    runaway = (change > torch.maximum(first, last / 2)) & (forcing is None or steps > 8)
    scale = first if forcing is None else torch.maximum(first, last)
    scale = torch.maximum(scale, torch.minimum(last, 1e6 * first))
    return last.isfinite() & ~runaway & (defect <= _LARGEST_DEFECT * scale)


def _unstable(problem: Problem, scheme: Scheme, sample: int, steps: int | None) -> UnstableError:
    part = problem[sample : sample + 1]
    estimate = int(round_up(stable_steps(part, scheme).nan_to_num(math.inf)))
    wanted = max(estimate, 2 * (steps or 0))
    orders = f"(alpha={float(part.alpha):.4g}, s={float(part.s):.4g})"
    what = "cannot be solved stably" if steps is None else f"went unstable with {steps} steps"
    remedy = f"try steps={wanted}"
    if wanted > MOST_STEPS:
        remedy = (
            f"it may need steps={wanted}, and at most {MOST_STEPS} are taken unasked. Pass that, "
            "or use a coarser grid, a shorter horizon or larger orders"
        )
    return UnstableError(f"{orders} {what}: {remedy}", sample)
