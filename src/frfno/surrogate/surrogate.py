"""Everything needed to predict."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import torch
from torch import nn

from frfno import equations
from frfno.equations import Equation
from frfno.equations.arguments import Array, make_problem
from frfno.equations.problem import Fields, Problem
from frfno.files.storage import write_tensors
from frfno.numerics.precision import is_transformed
from frfno.solver.api import solve
from frfno.solver.report import UnstableError
from frfno.surrogate import exporting, ranges
from frfno.surrogate.models import build_operator
from frfno.surrogate.ranges import Ranges
from frfno.version import __version__

WEIGHTS_VERSION = 1
# Nodes per forward pass: enough to repay its fixed cost on a CPU, or to keep a GPU busy.
_CHUNK = {"cpu": 2**16, "other": 2**20}


class Surrogate(nn.Module):
    """A network with its equation, normalisation and trained ranges.

    Args:
        model: A name in `frfno.surrogate.models.MODELS`.
        options: The keyword arguments of its network.
        base_steps: For FrFNO, the L1 steps of the base field; None for the exact one.
        timed: Condition on time too, to answer for any t up to the horizon.
    """

    def __init__(
        self,
        equation: str | Equation,
        model: str,
        options: Mapping[str, Any] | None = None,
        *,
        ablation: str = "none",
        base_steps: int | None = None,
        timed: bool = False,
    ) -> None:
        super().__init__()
        self.equation = equations.equation(equation)
        self.name, self.options, self.ablation = model, dict(options or {}), ablation
        self.base_steps, self.timed = base_steps, timed
        self.operator = build_operator(
            self.equation, model, self.options, ablation, base_steps, conditions=2 + timed
        )
        self.ranges: Ranges = {}
        self.config: dict[str, Any] = {}  # of the run that trained it
        self.provenance: dict[str, Any] = {}  # that run's steps, timings and hardware

    def describe(self) -> dict[str, Any]:
        """Plain values from which `from_description` rebuilds all but the weights."""
        return {
            "frfno_version": __version__,
            "equation": equations.describe(self.equation),
            "model": self.name,
            **{key: getattr(self, key) for key in _ARGUMENTS + _RECORDS},
        }

    @classmethod
    def from_description(cls, description: Mapping[str, Any]) -> Self:
        equation = equations.equation(**description["equation"])
        with torch.random.fork_rng(devices=[]):  # loading leaves the caller's random stream alone
            built = cls(equation, description["model"], **{k: description[k] for k in _ARGUMENTS})
        for key in _RECORDS:
            setattr(built, key, dict(description[key]))
        return built

    def with_options(self, options: Mapping[str, Any]) -> Self:
        """The same weights under options that leave their shapes alone, such as the padding."""
        changed = {key for key, value in options.items() if self.options.get(key) != value}
        if fixed := sorted(key for key in changed if not key.startswith("padding")):
            raise ValueError(f"model.{fixed[0]} is fixed by the weights: leave it out")
        other = self.from_description({**self.describe(), "options": {**self.options, **options}})
        other.load_state_dict(self.state_dict())
        return other.requires_grad_(False).eval().to(self.operator.std.device)

    def save(self, path: str | Path) -> None:
        """Write the weights and description as one safetensors file, for `frfno.load`."""
        header = {"format": "frfno-weights", "version": WEIGHTS_VERSION, **self.describe()}
        write_tensors(Path(path), self.state_dict(), header)

    def parameter_count(self) -> int:
        """The number of weights, counting a complex one once, as the paper does."""
        return sum(p.numel() // (1 + (".spectral." in k)) for k, p in self.named_parameters())

    def forward(self, problem: Problem) -> Fields:
        """The raw output that training fits: unchecked, in one batch, and free at the walls."""
        columns = [problem.alpha, problem.s, problem.time][: 2 + self.timed]
        shared = not is_transformed() and all(
            column.stride(0) == 0 for column in columns
        )  # one number, broadcast
        if self.timed:
            columns[2] = columns[2] / self.equation.horizon
        conditions = torch.stack(columns, 1)
        if problem.u0.dtype != (like := self.operator.std).dtype:
            problem, conditions = problem.to(like.device, like.dtype), conditions.to(like)
        u = self.operator(problem, conditions[:1] if shared else conditions)
        if u.shape != problem.u0.shape:
            raise ValueError(
                f"model={self.name} returned shape {tuple(u.shape)} for fields of shape "
                f"{tuple(problem.u0.shape)}: its forward must return (batch, outputs, *nodes)"
            )
        return u

    def answer(self, problem: Problem, nodes: int | None = None) -> Fields:
        """`predict` for a problem that is known to be valid, on the problem's device."""
        grid = inner = problem.grid
        if nodes is not None:
            inner = replace(grid, shape=(nodes,) * grid.ndim)
        like = self.operator.std
        size = max(1, _CHUNK.get(like.device.type, _CHUNK["other"]) // math.prod(inner.shape))
        result = problem.u0.new_zeros(problem.u0.shape)
        for start in range(0, len(problem), size):
            part = problem[start : start + size].to(like.device, like.dtype)
            u = self(part) if inner == grid else inner.resample(self(part.resampled(inner)), grid)
            grid.interior(result[start : start + size]).copy_(
                grid.hold(grid.interior(u), grid.interior(part.u0))
            )
        return result

    def predict(
        self,
        u0: Array,
        nu: Array,
        alpha: Array,
        s: Array,
        *,
        time: Array | None = None,
        nodes: int | None = None,
        outside: str = "warn",
    ) -> Array:
        """u at the horizon, on any grid, differentiable in every argument.

        The arguments and result are those of `frfno.solve`.

        Args:
            time: For a space-time model, a time in (0, horizon], or one per sample.
            nodes: Run the network on this many nodes per axis, and interpolate: fewer for speed,
                or more when the inputs' grid is coarser than any the model was trained on.
            outside: For samples outside the trained ranges: "warn" gives an
                `ExtrapolationWarning`, "raise" refuses, and "solve" hands them to `frfno.solve`.
        """
        if nodes is not None and not (isinstance(nodes, int) and nodes >= 8):
            raise ValueError(f"nodes={nodes!r} is not allowed: give a whole number of at least 8")
        problem, restore = make_problem(self.equation, u0, nu, alpha, s, time)
        problem = self.admit(problem)
        if outside not in ("warn", "raise", "solve"):
            raise ValueError(f"outside={outside!r} is not allowed: give warn, raise or solve")
        beyond, reasons = ranges.outside(self.ranges, problem)
        if outside == "warn":
            ranges.warn(reasons)
        if reasons and outside == "raise":
            raise ValueError(f"{reasons[0]}: use frfno.solve, or pass outside='solve'")
        solving = bool(reasons) and outside == "solve"
        arguments = u0, nu, alpha, s, time
        wanted = any(isinstance(a, torch.Tensor) and a.requires_grad for a in arguments)
        with torch.set_grad_enabled(torch.is_grad_enabled() and (wanted or torch.is_tensor(u0))):
            result = (
                self._shared(problem, nodes, beyond) if solving else self.answer(problem, nodes)
            )
        if not bool((finite := result.flatten(1).sum(1).isfinite()).all()):
            raise ValueError(
                f"the prediction for sample {int((~finite).nonzero()[0])} is not finite: its "
                "inputs are far outside the trained ranges, so use frfno.solve"
            )
        return restore(result)

    def _shared(self, problem: Problem, nodes: int | None, beyond: torch.Tensor) -> Fields:
        """The solver's answers for the samples `beyond`, and the model's for the others."""
        if torch.is_grad_enabled() and any(
            t.requires_grad for t in vars(problem).values() if torch.is_tensor(t)
        ):
            raise ValueError(
                "outside='solve' gives no gradients: detach the inputs, or pass 'warn'"
            )
        result = torch.empty_like(problem.u0)
        result[~beyond] = self.answer(problem[~beyond], nodes)
        for time in problem.time[beyond].unique().tolist():
            rows = beyond & (problem.time == time)
            p = problem[rows]
            try:
                result[rows] = solve(self.equation, p.u0, p.nu, p.alpha, p.s, snapshots=[time])[0]
            except UnstableError as error:
                raise UnstableError(error.reason, int(rows.nonzero()[error.sample])) from None
        return result

    def on_grid(self, nodes: int | Sequence[int]) -> exporting.OnGrid:
        """The model at its horizon on one grid, unchecked, for `torch.func` and `torch.export`.

        It takes u0 and nu with all their axes, and alpha and s with one number for each sample.
        """
        shape = tuple(nodes) if isinstance(nodes, Sequence) else (nodes,) * self.equation.ndim
        if len(shape) != self.equation.ndim or not all(type(n) is int and n >= 8 for n in shape):
            raise ValueError(
                f"nodes={nodes!r} is not allowed: give a whole number of at least 8, or "
                f"{self.equation.ndim} of them"
            )
        return exporting.OnGrid(self, self.equation.grid(shape))

    def export(self, path: str | Path, *, nodes: int | Sequence[int]) -> None:
        """Write `on_grid(nodes)` as .onnx or .pt2, in float32 and with a free batch size.

        The written model is checked against `predict`. It does not check its inputs' ranges.
        """
        own = copy.deepcopy(self).to("cpu", torch.float32).requires_grad_(False).eval()
        exporting.export(own, Path(path).expanduser(), own.on_grid(nodes).grid)

    def admit(self, problem: Problem) -> Problem:
        """Refuse a valid problem that this model cannot take; give ν the model's channels."""
        horizon = self.equation.horizon
        if not self.timed and bool((problem.time < horizon * (1 - 1e-6)).any()):
            raise ValueError(
                f"time={float(problem.time.detach().min()):.6g} is not allowed: this model answers "
                f"only at its horizon {horizon}. Train one with experiment=space_time"
            )
        return problem.with_coefficients()


_ARGUMENTS = ("options", "ablation", "base_steps", "timed")
_RECORDS = ("ranges", "config", "provenance")
