"""Labelled samples, and the recipes that make them."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from fractions import Fraction
from typing import Any, Self

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from frfno.data.designs import Distribution, Draws
from frfno.data.fingerprint import fingerprint
from frfno.equations import Equation, describe
from frfno.equations.problem import Fields, Problem
from frfno.memory.weights import bdf2_scale
from frfno.numerics.grids import Grid
from frfno.runtime.devices import CPU, upload
from frfno.solver import uniform
from frfno.solver.chunks import where_to_solve
from frfno.solver.report import AccuracyWarning, UnstableError
from frfno.solver.requests import MAX_STEPS, TOL
from frfno.solver.slope import right_hand_side
from frfno.solver.uniform.schemes import scheme_named

# Raise this when a change to the solver or the random fields changes labels.
_REVISION = 1
_RESIDUAL_STEPS = 64  # accurate labels pose PINO's residual as the last of so many uniform steps


@dataclass(frozen=True)
class Labels:
    """Problems with their solutions at equally spaced times up to `problem.time`.

    `history` and `kappa` describe a last step,  u - history = kappa·F(u),  for PINO's residual.
    `bases` are a model's base fields at each time, where those are costly.
    """

    problem: Problem
    u: Float[Tensor, "batch time component *nodes"]
    history: Fields | None = None
    kappa: Float[Tensor, "batch"] | None = None
    bases: Float[Tensor, "batch time channel *nodes"] | None = None

    @classmethod
    def from_tensors(cls, equation: Equation, tensors: dict[str, Tensor]) -> Self:
        u0, nu, alpha, s = (tensors[name] for name in ("u0", "nu", "alpha", "s"))
        time = tensors.get("time", torch.full_like(alpha, equation.horizon))
        problem = Problem(
            equation, equation.grid(u0.shape[2:]), u0, nu, alpha, s, time, tensors.get("extra")
        )
        return cls(problem, tensors["u"], tensors.get("history"), tensors.get("kappa"))

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """Sets on one grid as one."""
        own = [{k: v for k, v in vars(part).items() if torch.is_tensor(v)} for part in parts]
        rows = [part.problem.tensors() | more for part, more in zip(parts, own, strict=True)]
        return cls.from_tensors(parts[0].problem.equation, concatenate(rows))

    def __len__(self) -> int:
        return len(self.u)

    def __getitem__(self, samples: slice | Tensor) -> Self:
        extra = (None if t is None else t[samples] for t in (self.history, self.kappa, self.bases))
        return type(self)(self.problem[samples], self.u[samples], *extra)

    def to(self, device: torch.device | str, non_blocking: bool = False) -> Self:
        """A copy from the host never waits, and one to the host always does."""
        u, *extra = (
            None if t is None else upload(t, torch.device(device))
            for t in (self.u, self.history, self.kappa, self.bases)
        )
        return type(self)(self.problem.to(device), u, *extra)  # type: ignore[arg-type]

    def sampled(self, grid: Grid) -> Self:
        """The same samples on another grid: at the nodes themselves, where the grids nest."""
        source = self.problem.grid
        if grid.shape == source.shape:
            return self
        history = None if self.history is None else source.resample(self.history, grid)
        problem, u = self.problem.resampled(grid), source.resample(self.u, grid)
        return replace(self, problem=problem, u=u, history=history, bases=None)

    def level(self, index: int) -> tuple[Problem, Fields]:
        """The problem posed at one of the stored times, and its solution."""
        levels = self.u.shape[1]
        time = self.problem.time * ((index % levels + 1) / levels)
        base = None if self.bases is None else self.bases[:, index]
        return replace(self.problem, time=time, base=base), self.u[:, index]


@dataclass(frozen=True)
class Recipe:
    """Everything but the draws that decides a set of labels.

    Args:
        nodes: The grid on which labels are stored.
        steps: The paper's steps at the first attempt. A sample that goes unstable gets more.
        refinement: How many times finer than `nodes` the solver's grid is.
        shock_s: Samples with s below this are solved twice as finely again.
        snapshots: The number of equally spaced times to store.
        tol: The accurate scheme's tolerance, to be met within `max_steps`.
    """

    distribution: Distribution
    scheme: str
    nodes: int
    steps: int | None = None
    refinement: int = 1
    shock_s: float = 0.0
    snapshots: int = 1
    tol: float = TOL
    max_steps: int = MAX_STEPS

    @property
    def grid(self) -> Grid:
        return self.distribution.equation.grid(self.nodes)

    def describe(self) -> dict[str, Any]:
        source = self.distribution
        families = {"initial": source.initial, "coefficient": source.coefficient}
        return {
            "revision": _REVISION,
            "equation": describe(source.equation),
            "equation_fingerprint": fingerprint(source.equation),
            **{k: {"kind": type(f).__name__, **vars(f)} for k, f in families.items()},
            **{k: v for k, v in vars(source).items() if k not in ("equation", *families)},
            **{
                k: v
                for k, v in asdict(self).items()
                if k not in ("distribution", "tol", "max_steps")
            },
            **({} if self.tol == TOL else {"tol": self.tol}),  # released keys hold no tolerance
        }

    def make(self, draws: Draws, device: torch.device) -> dict[str, Tensor]:
        """Solve the draws into float32. The tensors come back on the CPU."""
        factors = self._factors(draws)
        parts, order = [], []
        for factor in factors.unique().tolist():
            order.append(chosen := (factors == factor).nonzero()[:, 0])
            try:
                parts.append(self._solve(draws[chosen.numpy()], factor, device))
            except UnstableError as error:
                raise UnstableError(error.reason, int(chosen[error.sample])) from None
        undo = torch.cat(order).argsort()
        return {name: tensor[undo] for name, tensor in concatenate(parts).items()}

    def confirms(self, draws: Draws, tensors: dict[str, Tensor], device: torch.device) -> bool:
        """Whether stored labels agree with a new solve of the one whose ν varies most."""
        nu = tensors["nu"].flatten(1)
        i = int((nu.amax(1) / nu.amin(1)).argmax())
        again = self._solve(draws[i : i + 1], int(self._factors(draws)[i]), device)["u"][0].cpu()
        apart, size = (u.flatten(1).norm(dim=1) for u in (tensors["u"][i] - again, again))
        return bool((apart <= 2 * self.tol * size).all())

    def _factors(self, draws: Draws) -> Tensor:
        return self.refinement * (1 + (torch.from_numpy(draws.s) < self.shock_s))

    def _solve(self, draws: Draws, factor: int, device: torch.device) -> dict[str, Tensor]:
        fine = self.grid.refined(factor if self.distribution.equation.ndim else 1)
        problem = self.distribution.render(draws, fine).to(CPU, torch.float32)
        problem = problem.to(where_to_solve(problem, device))
        times = [Fraction(i + 1, self.snapshots) for i in range(self.snapshots)]
        solve = self._to_tolerance if self.scheme == "accurate" else self._uniformly
        stored = self._stored(problem, *solve(problem, times))
        usual = bool((problem.time == problem.equation.horizon).all())
        return stored if usual else stored | {"time": problem.time}

    def _stored(
        self, problem: Problem, solution: uniform.Solution, extra: dict[str, Tensor]
    ) -> dict[str, Tensor]:
        u = solution.u.transpose(0, 1)
        fields = {"u0": problem.u0, "nu": problem.nu, "u": u, "history": solution.history}
        return (
            {name: problem.grid.resample(field, self.grid) for name, field in fields.items()}
            | {"alpha": problem.alpha, "s": problem.s}
            | {"kappa": solution.kappa, "steps": solution.steps, **extra}
        )

    def _uniformly(
        self, problem: Problem, times: Sequence[Fraction]
    ) -> tuple[uniform.Solution, dict[str, Tensor]]:
        scheme, horizon = scheme_named(self.scheme), problem.equation.horizon
        solution = uniform.integrate(problem, scheme, self.steps, times=times)
        if complaint := uniform.audit(problem, scheme, solution, [t * horizon for t in times])[1]:
            advice = "for labels, raise labels.steps or pass labels=accurate"
            warnings.warn(f"{complaint}; {advice}", AccuracyWarning, stacklevel=1)
        return solution, {}

    def _to_tolerance(
        self, problem: Problem, times: Sequence[Fraction]
    ) -> tuple[uniform.Solution, dict[str, Tensor]]:
        from frfno.solver.methods import integrate  # loads numba

        grid, horizon = problem.grid, problem.equation.horizon
        ends = problem.time.cpu().numpy()  # the wide family gives each sample its own
        stretch = np.where(ends == horizon, 1, ends.astype(float) / horizon)
        at = [t * horizon for t in times]
        found = integrate(problem, at, self.tol, self.max_steps, stretch=stretch)
        if found.error.max() > self.tol:
            raise UnstableError(
                f"has an error of about {min(found.error.max(), 1):.2g} after labels.max_steps="
                f"{self.max_steps}, above labels.tol={self.tol:g}, so it is no label: raise either",
                int(found.error.argmax()),
            )
        kappa = bdf2_scale(problem.alpha, horizon / _RESIDUAL_STEPS)
        kappa = (kappa * upload(stretch, kappa.device) ** problem.alpha).to(found.u.dtype)
        slope = right_hand_side(problem.fused().at(problem.time), found.u[-1])
        history = grid.embed(found.u[-1] - problem.per_sample(kappa) * slope)
        solution = uniform.Solution(
            grid.embed(found.u), history, kappa, torch.from_numpy(found.steps)
        )
        return solution, {"error": torch.from_numpy(found.error).float()}


def concatenate(parts: Sequence[dict[str, Tensor]]) -> dict[str, Tensor]:
    return {name: torch.cat([part[name].cpu() for part in parts]) for name in parts[0]}


def common_nodes(equation: Equation, grids: Sequence[int], at_least: int | None) -> int:
    """The smallest grid of `at_least` nodes that contains the nodes of all `grids`.

    If only a far larger one would, as for odd numbers of nodes on a ring, it is the finest of them,
    and the others are interpolated.
    """
    if not equation.ndim:
        return 1
    ends = max(axis.ends for axis in equation.grid(8).axes)
    step, finest = math.lcm(*(nodes - ends for nodes in grids)), max(*grids, at_least or 0)
    if step > 8 * finest:
        return finest
    return step * max(1, math.ceil(((at_least or 0) - ends) / step)) + ends
