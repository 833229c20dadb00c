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
from frfno.equations.fields import is_formula
from frfno.equations.problem import Fields, Problem
from frfno.equations.scaling import unlike
from frfno.files.storage import write_tensors
from frfno.labelled.data_arrays import unlabelled
from frfno.labelled.records import record
from frfno.runtime.allocator import require_memory
from frfno.runtime.autograd import has_tangent
from frfno.runtime.precision import is_transformed
from frfno.solver.requests import at_times
from frfno.surrogate import exporting, judging, ranges, routing
from frfno.surrogate.models import build_operator
from frfno.surrogate.ranges import Ranges, Samples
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
        extra: The channels of further input fields.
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
        extra: int = 0,
    ) -> None:
        super().__init__()
        self.equation = equations.equation(equation)
        self.name, self.options, self.ablation = model, dict(options or {}), ablation
        self.base_steps, self.timed, self.extra = base_steps, timed, extra
        self.operator = build_operator(
            self.equation, model, self.options, ablation, base_steps, 2 + timed, extra
        )
        self.specialist: Surrogate | None = None  # answers for samples like its training set
        self.ranges: Ranges = {}
        self.two_grids = False  # whether `predict` leaves the other samples to two grids
        self.config: dict[str, Any] = {}  # of the run that trained it
        self.provenance: dict[str, Any] = {}  # that run's steps, timings and hardware

    def describe(self) -> dict[str, Any]:
        """Plain values from which `from_description` rebuilds all but the weights."""
        return {
            "frfno_version": __version__,
            "equation": equations.describe(self.equation),
            "model": self.name,
            **{key: getattr(self, key) for key in _ARGUMENTS + _RECORDS},
            **{key: getattr(self, key) for key in ("extra", "two_grids") if getattr(self, key)},
            **({} if self.specialist is None else {"specialist": self.specialist.describe()}),
        }

    @classmethod
    def from_description(cls, description: Mapping[str, Any]) -> Self:
        equation = equations.equation(**description["equation"])
        with torch.random.fork_rng(devices=[]):  # loading leaves the caller's random stream alone
            arguments = {key: description[key] for key in _ARGUMENTS}
            built = cls(
                equation, description["model"], **arguments, extra=description.get("extra", 0)
            )
        for key in _RECORDS:
            setattr(built, key, dict(description[key]))
        built.two_grids = bool(description.get("two_grids"))
        if "specialist" in description:
            built.specialist = cls.from_description(description["specialist"])
        return built

    @classmethod
    def untrained(cls, equation: Equation) -> Self:
        """A model with no trained network, whose predictions are those of two grids."""
        equation.require_known("load")
        with torch.random.fork_rng(devices=[]):
            built = cls(equation, "two_grid" if equation.ndim else "fno")
        built.two_grids = True
        return built.requires_grad_(False).eval()

    @property
    def has_network(self) -> bool:
        return bool(self.ranges) or not self.two_grids

    def for_equation(self, equation: Equation) -> Self:
        """The same weights for another horizon, box or parameters, if units alone differ."""
        if equation == self.equation:
            return self
        reason = (
            f"model={self.name} knows only its own units" if self.operator.trunk is None else None
        )
        if (reason := reason or unlike(self.equation, equation)) and self.two_grids:
            return self.untrained(equation).to(self.operator.std.device)
        if reason:
            raise ValueError(
                f"the weights for {self.equation.name} cannot serve this equation: {reason}. Use "
                "frfno.solve, or train a model for it with experiment=wide"
            )
        other = copy.deepcopy(self)
        for part in (part for part in other.modules() if isinstance(part, Surrogate)):
            part.equation = equation
        return other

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
        if u.shape != (problem.u0.shape[0], self.equation.outputs, *problem.grid.shape):
            raise ValueError(
                f"model={self.name} returned shape {tuple(u.shape)} for fields of shape "
                f"{tuple(problem.u0.shape)}: its forward must return (batch, outputs, *nodes)"
            )
        return problem.grid.confined(u)

    def answer(self, problem: Problem, nodes: int | None = None) -> Fields:
        """`predict` for a problem that is known to be valid, on the problem's device."""
        if self.specialist is None:
            return self._in_chunks(problem, nodes)
        found = ranges.statistics(problem, self.operator.trunk)
        return self.routed(problem, nodes, ranges.typical(self.specialist.ranges, found))

    def routed(self, problem: Problem, nodes: int | None, special: Samples | None) -> Fields:
        """The specialist's answers for the samples `special`, and its own for the others."""
        if self.specialist is None or special is None or not (count := int(special.sum())):
            return self._in_chunks(problem, nodes)
        if count == len(problem):
            return self.specialist._in_chunks(problem, nodes)
        result = torch.empty_like(problem.u0)
        for model, rows in (self, ~special), (self.specialist, special):
            result[rows] = model._in_chunks(problem[rows], nodes)
        return result

    def _in_chunks(self, problem: Problem, nodes: int | None) -> Fields:
        grid = inner = problem.grid
        if nodes is not None:
            inner = replace(grid, shape=(nodes,) * grid.ndim)
        like, trunk = self.operator.std, self.operator.trunk
        room = _CHUNK.get(like.device.type, _CHUNK["other"])
        size = max(1, room // math.prod(inner.shape))
        if trunk is not None:  # its cost is the trunk's, and it takes the query grid in tiles
            size = max(1, min(8 * room // math.prod(inner.shape), room // 4 // trunk**grid.ndim))
        result = problem.u0.new_zeros(len(problem), self.equation.outputs, *grid.shape)
        for start in range(0, len(problem), size):
            part = problem[start : start + size].to(like.device, like.dtype)
            u = self(part) if inner == grid else inner.resample(self(part.resampled(inner)), grid)
            grid.interior(result[start : start + size]).copy_(
                grid.hold(grid.interior(u), part.held())
            )
        return result

    def predict(
        self,
        u0: Array,
        nu: Array = None,
        alpha: Array = None,
        s: Array = None,
        *,
        time: Array | None = None,
        snapshots: int | Sequence[float] | None = None,
        nodes: int | None = None,
        outside: str = "warn",
        extra: Array | None = None,
        resample: bool | None = None,
        full_output: bool = False,
    ) -> Array:
        """u at the horizon or at other times, on any grid, differentiable in every argument.

        The arguments and result are those of `frfno.solve`. ν and the orders may be left out if
        the model was trained at one value of them. The two-level model answers at any
        time, a space-time model up to its horizon, and the others at the horizon alone.

        A model that was loaded for an equation, or by a shipped name, leaves to two grids the
        samples on which its network is not the better. `outside` then acts on their estimated
        error. With `nodes`, `torch.func`, forward mode or a gradient in time or weights, the
        network takes all; it also gives any second derivative.

        Args:
            time: One time, or one for each sample. Any other number of them means `snapshots`.
            snapshots: Increasing times, or a count of equally spaced ones. They add a first axis.
            nodes: Run the network on this many nodes per axis, and interpolate: fewer for speed,
                or more when the inputs' grid is coarser than any the model was trained on.
                If `u0` is a formula, this is its grid.
            outside: For samples outside the trained ranges: "warn" gives an
                `ExtrapolationWarning`, "raise" refuses, and "solve" hands them to `frfno.solve`.
            extra: The further fields that the model was trained with, (batch, channel, *nodes).
            full_output: Return a `PredictInfo` as well, which says which way each sample went.
        """
        if nodes is not None and not (isinstance(nodes, int) and nodes >= 8):
            raise ValueError(f"nodes={nodes!r} is not allowed: give a whole number of at least 8")
        if outside not in ("warn", "raise", "solve"):
            raise ValueError(f"outside={outside!r} is not allowed: give warn, raise or solve")
        given = {"u0": u0, "nu": nu, "alpha": alpha, "s": s}
        given = {name: self.usual(name) if v is None else v for name, v in given.items()}
        plain = unlabelled(self.equation, given | {"extra": extra}, resample)
        model, extra = self.for_equation(plain.equation), plain.arguments.pop("extra")
        own = nodes if is_formula(u0) else None
        problem, restore = make_problem(model.equation, **plain.arguments, nodes=own)
        if nodes is not None and own is None and not model.has_network:
            raise ValueError("nodes has no effect, as this model has no network: leave it out")
        if nodes is not None:
            require_memory("nodes", nodes, 400 * nodes**problem.grid.ndim)
        problem = judging.with_extra(problem, extra, self.extra)
        latest = math.inf if self.operator.trunk or self.two_grids else self.equation.horizon
        problems, stacked = at_times(problem, time, snapshots, latest)
        tensors = [a for a in (u0, nu, alpha, s, time, extra) if isinstance(a, torch.Tensor)]
        tensors += self.parameters() if torch.is_tensor(u0) else ()
        wanted = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
        # Inference mode is faster, but a user's code may use autograd, or keep its tensors.
        ours = self.operator.trunk and type(self.equation).__module__.startswith("frfno.")
        fixed = not any(t.requires_grad for t in (problems[0].time, *self.parameters()))
        reverse = not (is_transformed() or has_tangent(tensors))
        if self.two_grids and (not model.has_network or (fixed and nodes == own and reverse)):
            if wanted and not fixed:
                raise ValueError("two grids give no gradient in time: detach it")
            results, reasons, info = routing.answers(model, problems, outside)
        else:
            with torch.inference_mode() if ours and not wanted else torch.set_grad_enabled(wanted):
                results, reasons, info = judging.answers(
                    model, [*map(self.admit, problems)], nodes, outside
                )
        ranges.warn(reasons)
        result = torch.stack(results) if stacked or torch.is_tensor(u0) else results[0][None]
        if not bool((finite := result.flatten(2).sum((0, 2)).isfinite()).all()):
            raise ValueError(
                f"the prediction for sample {int((~finite).nonzero()[0])} is not finite: its "
                "inputs are far outside the trained ranges, so use frfno.solve"
            )
        times = [float(posed.time[0].detach()) for posed in problems] if stacked else None
        u = restore(result if stacked else result[0])
        u = plain.restore(u, times, lambda: record(problem, model=self.name))
        return (u, info) if full_output else u

    def usual(self, name: str) -> float:
        """The one value of nu, alpha or s at which the model was trained."""
        if name != "alpha" and not (self.equation.ndim or self.ranges):
            return 1.0
        low, high = self.ranges.get("nu_mean" if name == "nu" else name, (0.0, 1.0))
        varies = name == "nu" and self.ranges.get("nu_contrast", (1, 1))[1] > 1
        if varies or not math.isclose(low, high, rel_tol=1e-5):
            raise ValueError(f"{name} must be given, as the model was trained on several values")
        return high

    def on_grid(self, nodes: int | Sequence[int]) -> exporting.OnGrid:
        """The model at its horizon on one grid, unchecked, for `torch.func` and `torch.export`.

        It takes u0 and nu with all their axes, and alpha and s with one number for each sample.
        It is the network alone, with no two grids behind it.
        """
        shape = tuple(nodes) if isinstance(nodes, Sequence) else (nodes,) * self.equation.ndim
        if len(shape) != self.equation.ndim or not all(type(n) is int and n >= 8 for n in shape):
            raise ValueError(
                f"nodes={nodes!r} is not allowed: give a whole number of at least 8, or "
                f"{self.equation.ndim} of them"
            )
        if self.name == "two_grid" or not self.has_network:
            raise ValueError(
                "only a pure network can be exported, and this model starts from a solve on a "
                "coarse grid: train one with model=two_level or frfno"
            )
        if self.ranges.get("alpha", (0, 1))[1] > 1 and self.name not in (
            "fno",
            "unet",
            "cno",
            "pdno",
            "deeponet",
        ):
            raise ValueError("a base field for alpha above 1 cannot be exported: use predict")
        if self.extra:
            raise ValueError("a model with further input fields cannot be exported: use predict")
        return exporting.OnGrid(self, self.equation.grid(shape))

    def export(self, path: str | Path, *, nodes: int | Sequence[int]) -> None:
        """Write `on_grid(nodes)` as .onnx or .pt2, in float32 and with a free batch size.

        The written model is the network alone, and is checked against it. It does not check its
        inputs' ranges, and has no two grids behind it.
        """
        own = copy.deepcopy(self).to("cpu", torch.float32).requires_grad_(False).eval()
        own.two_grids = own.two_grids and not own.has_network
        exporting.export(own, Path(path).expanduser(), own.on_grid(nodes).grid)

    def admit(self, problem: Problem) -> Problem:
        """Refuse a valid problem that this model cannot take; give ν the model's channels."""
        horizon = self.equation.horizon
        if not (self.timed or self.operator.trunk) and bool(
            (problem.time < horizon * (1 - 1e-6)).any()
        ):
            raise ValueError(
                f"time={float(problem.time.detach().min()):.6g} is not allowed: this model answers "
                f"only at its horizon {horizon}. Train one with experiment=accurate or space_time"
            )
        if problem.orders is not None or problem.equation.time_order != self.equation.time_order:
            raise ValueError(
                "a model takes one alpha for each sample: use frfno.solve, or train one with "
                "equation.time_order"
            )
        if problem.waves and self.ranges.get("alpha", (0, 2))[1] <= 1:
            raise ValueError(
                f"alpha={float(problem.alpha.detach().max()):.4g} is not allowed: above 1 the "
                "equation makes waves, and this model was trained on none. Use frfno.solve, or "
                "train one with data.alpha=[1.2,1.8]"
            )
        return problem.with_coefficients()


_ARGUMENTS = ("options", "ablation", "base_steps", "timed")
_RECORDS = ("ranges", "config", "provenance")
