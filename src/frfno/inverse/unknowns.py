"""What is fitted, as one vector: first the numbers, then the modes of any fields."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from frfno.equations.problem import Problem
from frfno.formulas.spelling import nearest
from frfno.numerics.grids import Grid

ORDERS, FIELDS = ("alpha", "s"), ("nu_field", "u0")
Vectors = Float[Tensor, "trial unknown"]
_EDGE = 2e-3
_RATES = "coupling", "tempering"  # without a first guess, their unit is 1/horizon
_DECAY = {"nu_field": 1.5, "u0": 1.0}  # a mode of k half-waves is expected to be (1 + k²)^-decay


def checked_names(given: str | Sequence[str], problem: Problem) -> list[str]:
    words = given.strip("[]").split(",") if isinstance(given, str) else list(given)
    names = [
        str(word)
        .strip()
        .removeprefix("equation.")
        .removeprefix("parameters.")
        .replace("nu(x)", "nu_field")
        for word in words
    ]
    equation = problem.equation
    if "alpha" in names and problem.orders is not None:
        raise ValueError(
            "alpha differs between components or nodes, so it is not one unknown: name its parts "
            "as parameters, in the equation's time_order"
        )
    usual = [*ORDERS, "nu", *FIELDS] if equation.ndim else ["alpha", "u0"]
    allowed = [*usual, *equation.fittable_from_zero()]
    if both := set(names) & set(usual) & set(equation.fittable_from_zero()):
        raise ValueError(f"unknowns={both.pop()!r} is also the name of a parameter: rename that")
    for name in names or [""]:
        if name not in allowed:
            raise ValueError(
                f"unknowns={name!r} is not allowed: choose from "
                f"{', '.join(allowed)}.{nearest(name, allowed)}"
            )
    return list(dict.fromkeys(names + ["nu"] * ("nu_field" in names)))


@dataclass(frozen=True)
class Field:
    """A change of a field, as a series whose coefficients are expected to be of one size.

    Attributes:
        prior: That of each mode, (*modes, sample, component); zero for one that is not fitted.
    """

    grid: Grid
    prior: Tensor

    @classmethod
    def of(cls, name: str, grid: Grid, samples: int, components: int) -> "Field":
        grid = grid.unwalled() if name == "nu_field" else grid
        waves = grid.symbol(torch.zeros(()).double()) * (max(grid.lengths) / math.pi) ** 2
        prior = (1 + waves) ** -_DECAY[name] * ((waves > 0) | (name == "u0"))
        prior = prior / prior.max() * math.prod(grid.intervals) ** 0.5
        return cls(grid, prior[..., None, None].expand(*prior.shape, samples, components))

    def __call__(self, modes: Vectors) -> Float[Tensor, "trial_and_sample component *nodes"]:
        spectrum = modes.view(-1, *self.prior.shape) * self.prior
        return self.grid.embed(self.grid.inverse(spectrum.movedim(0, -3).flatten(-3, -2)))


class Unknowns:
    """The entries are of order one: ν by its logarithm, and parameters over their first guess.

    Attributes:
        labels: The name of each number.
        spans: Where each field lies in the vector.
        bounded: The labels whose bounds the user gave.
    """

    def __init__(
        self,
        problem: Problem,
        names: Sequence[str],
        bounds: Mapping[str, Sequence[float]],
        size: float,
        bounded: Collection[str] = (),
    ) -> None:
        self.problem, self.size, self.names, self.bounded = problem, size, names, bounded
        self.limits = bounds
        self.parameters = {
            k: np.array(problem.equation.fittable_from_zero()[k], float)
            for k in names
            if k not in (*ORDERS, "nu", *FIELDS)
        }
        self.labels = [name for name in (*ORDERS, "nu") if name in names]
        start = [0.0 if name == "nu" else float(getattr(problem, name)[0]) for name in self.labels]
        self.units = [1.0] * len(start)
        for name, value in self.parameters.items():
            unit = float(np.abs(value).max()) or (
                1 / problem.equation.horizon if name in _RATES else 1.0
            )
            self.labels += [
                name + str(list(index)) * bool(index) for index in np.ndindex(value.shape)
            ]
            start, self.units = (
                start + (value.ravel() / unit).tolist(),
                self.units + [unit] * value.size,
            )
        counts = {"nu_field": (1, problem.nu.shape[1]), "u0": problem.u0.shape[:2]}
        self.fields = {
            name: Field.of(name, problem.grid, *counts[name]) for name in FIELDS if name in names
        }
        self.spans = {}
        for name, field in self.fields.items():
            self.spans[name] = slice(len(start), len(start) + field.prior.numel())
            start += [0.0] * field.prior.numel()
        self.start = np.array(start)
        self.ends = [
            bounds.get(label) or bounds.get(label.partition("[")[0], (-np.inf, np.inf))
            for label in self.labels
        ]
        self.bounds = np.array(self.ends, float).reshape(-1, 2) / np.array(self.units)[:, None]
        if "nu" in self.labels:
            with np.errstate(divide="ignore"):
                row = self.bounds[self.labels.index("nu")]
                row[:] = np.log(row.clip(0) / (float(problem.nu.mean()) or 1))

    def values(self, x: np.ndarray) -> dict[str, float]:
        """The numbers in their own units; for ν, its mean."""
        found = {
            label: float(v * unit)
            for label, v, unit in zip(self.labels, x, self.units, strict=False)
        }
        return found | ({"nu": float(self.best(x).nu.mean())} if "nu" in found else {})

    def at_edges(self, x: np.ndarray) -> list[tuple[str, float, Sequence[float]]]:
        """Each number that lies at a bound, with its value and its bounds."""
        near = (np.abs(x[: len(self.labels), None] - self.bounds) < _EDGE).any(1)
        return [
            (k, v, ends)
            for (k, v), ends, at in zip(self.values(x).items(), self.ends, near, strict=True)
            if at
        ]

    def best(self, x: np.ndarray) -> Problem:
        return self.problems(torch.from_numpy(x)[None])

    def around(self, x: np.ndarray) -> "Unknowns":
        """With these values as the first guess, and so as the units."""
        return Unknowns(self.best(x), self.names, self.limits, self.size, self.bounded)

    def smoothest(self, count: int) -> np.ndarray:
        """The entries of the numbers, and of so many modes of each field."""
        chosen = [np.arange(len(self.labels))]
        for name, field in self.fields.items():
            prior = field.prior.flatten().numpy()
            order = np.argsort(-prior, kind="stable")[:count]
            chosen.append(self.spans[name].start + order[prior[order] > 0])
        return np.concatenate(chosen)

    def problems(self, x: Vectors) -> Problem:
        """The experiments for each of some vectors, whose equation is that of the first."""
        base, count = self.problem, len(x)
        problem, like = base[np.tile(np.arange(len(base)), count)], base.u0
        changes: dict[str, Any] = {"nu": problem.nu}
        for name, values in zip(self.labels, x.T, strict=False):
            each = values.to(like).repeat_interleave(len(base))
            if name == "nu":
                changes[name] = problem.nu * problem.per_sample(each.exp())
            elif name in ORDERS:
                changes[name] = each
        if "nu_field" in self.fields:
            logarithm = self.fields["nu_field"](x[:, self.spans["nu_field"]]).to(like)
            changes["nu"] = changes["nu"] * logarithm.exp().repeat_interleave(len(base), 0)
        if "u0" in self.fields:
            changes["u0"] = problem.u0 + self.size * self.fields["u0"](x[:, self.spans["u0"]]).to(
                like
            )
        values, start = {}, sum(label in (*ORDERS, "nu") for label in self.labels)
        for name, first in self.parameters.items():
            values[name] = x[0, start : start + first.size].view(first.shape) * self.units[start]
            start += first.size
        return replace(problem, equation=base.equation.with_values(values), **changes)

    def same_equation(self, x: Vectors) -> list[np.ndarray]:
        """The vectors in groups that `problems` can take."""
        own = [i for i, label in enumerate(self.labels) if label not in (*ORDERS, "nu")]
        group = (
            np.unique(x[:, own].detach().numpy(), return_inverse=True, axis=0)[1]
            if own
            else np.zeros(len(x))
        )
        return [np.flatnonzero(group == value) for value in np.unique(group)]
