"""Equations whose N is text."""

import keyword
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from frfno.equations.arguments import as_tensor, require
from frfno.equations.base import Equation, State, Term
from frfno.equations.registry import register_equation
from frfno.equations.values import Frozen, holds_tracked, plain
from frfno.formulas.algebra import monomials
from frfno.formulas.program import Program
from frfno.formulas.reader import RESERVED, read
from frfno.formulas.tree import AXES, ZERO, Node, evaluated
from frfno.numerics.grids import Grid, Spectrum
from frfno.numerics.spectra import Spectra
from frfno.runtime.autograd import require_reverse_mode


@dataclass(frozen=True, kw_only=True)
class Written(Equation):
    """The base of those that give `written()` in place of `nonlinear`. All else follows from it."""

    def written(self) -> tuple[Mapping[str, Any], Mapping[str, Any]]:
        """Each component's name with its N; and the parameters, as numbers, fields or formulas."""
        raise NotImplementedError

    def _settle_terms(self) -> None:
        terms, given = self.written()
        taken = RESERVED.union(AXES[: self.ndim])
        for name in (*terms, *given):
            usable = (
                isinstance(name, str)
                and name.isidentifier()
                and (name == "lambda" or not keyword.iskeyword(name))
            )
            if not usable or name in taken or (name in terms and name in given):
                raise ValueError(
                    f"{name!r} cannot name a component or a parameter: use one word for each, and "
                    f"none of {', '.join(sorted(taken))}"
                )
        values = {k: self._parameter(k, v) for k, v in given.items() if not isinstance(v, str)}
        defined = {
            k: read(f"parameters.{k}", v, self.ndim, ["t", *values])
            for k, v in given.items()
            if k not in values
        }
        trees = {
            name: read(
                "terms" + f".{name}" * (len(terms) > 1),
                text,
                self.ndim,
                ["t", *terms, *values],
                defined,
                derivatives=True,
            )
            for name, text in terms.items()
        }
        program = Program(trees, values, self.ndim)
        vars(self).update(
            components=len(trees), coefficients=len(trees), flow_axes=program.flow_axes
        )
        vars(self).update(
            component_names=tuple(trees),
            formula_constants=values,
            formula_definitions=defined,
            _trees=trees,
            _program=program,
        )
        vars(self).update(scaling=self._scaling())

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_program"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._settle_terms()

    def _parameter(self, name: str, value: Any) -> Tensor | float:
        key = f"parameters.{name}" if hasattr(self, "parameters") else name
        if holds_tracked(value) and not torch.is_tensor(value):
            raise ValueError(f"{key} would lose its gradient: give it as one tensor")
        tensor = as_tensor(key, value)
        require_reverse_mode([tensor])
        require(key, tensor, tensor.isfinite(), "finite")
        if tensor.numel() == 1:
            return tensor.reshape(()) if tensor.requires_grad else float(tensor)
        if tensor.ndim != self.ndim or not tensor.numel():
            raise ValueError(
                f"{key} has shape {tuple(tensor.shape)}: give a number, a formula, or one field "
                f"with {self.ndim} axes, for all samples"
            )
        return tensor

    def nonlinear(self, u: State, grid: Grid) -> State:
        return vars(self)["_program"](u, grid)

    def spectral_term(self, spectra: Spectra) -> Callable[[Spectrum], Spectrum] | None:
        """For Burgers' term alone."""
        program = vars(self)["_program"]
        (term, *others), parts = program.terms, program.terms[0].parts
        if (
            others
            or program.fluxes
            or term.kind != "burgers"
            or (factor := self._number(parts[0])) is None
        ):
            return None
        return lambda u: spectra.transform(spectra.inverse(u).square_(), term.value[0]).mul_(
            factor / 2
        )

    @property
    def is_linear(self) -> bool:
        trees = vars(self)["_trees"].values()
        return type(self).nonlinear is Written.nonlinear and all(tree == ZERO for tree in trees)

    @property
    def names_used(self) -> set[str]:
        return super().names_used.union(*(tree.names for tree in vars(self)["_trees"].values()))

    @property
    def stencil_reach(self) -> int | None:
        return vars(self)["_program"].reach if type(self).nonlinear is Written.nonlinear else None

    def _number(self, node: Node) -> float | None:
        """The value of a coefficient that is a plain number."""
        known = all(isinstance(self.formula_constants.get(name), float) for name in node.names)
        return float(evaluated(node, self.formula_constants)) if known and not node.order else None

    def _monomials(self) -> list[tuple[int, float, Mapping[str, int], int]] | None:
        """Each term's row, coefficient, powers and derivatives, if N is such a polynomial."""
        found: list[tuple[int, float, Mapping[str, int], int]] = []
        for row, tree in enumerate(vars(self)["_trees"].values()):
            if (terms := monomials(tree, self.component_names)) is None:
                return None
            for node, powers, order in terms:
                value = self._number(node)
                if value is None or not math.isfinite(value) or (value and not powers):
                    return None
                found += [(row, value, powers, order)] * bool(value)
        return found

    def _scaling(self) -> tuple[Term, ...] | None:
        if (found := self._monomials()) is None:
            return None
        sizes: dict[tuple[int, int], float] = {}
        for _, value, powers, order in found:
            kind = sum(powers.values()), order
            sizes[kind] = max(sizes.get(kind, 0), abs(value))
        return tuple(Term(None, *kind, size) for kind, size in sorted(sizes.items()))

    def as_coupling(self) -> Equation:
        """An N that is linear and pointwise, and makes nothing grow, becomes the coupling."""
        found = self._monomials() if self.stencil_reach == 0 and not self.is_linear else None
        if found is None or any(order or sum(powers.values()) > 1 for *_, powers, order in found):
            return self
        matrix = np.array(self.coupling or np.zeros((self.components,) * 2), float)
        for row, value, (name,), _ in found:
            matrix[row, self.component_names.index(name)] -= value
        if np.linalg.eigvals(matrix).real.min() < -1e-12 * np.abs(matrix).max():
            return self
        linear = object.__new__(type(self))
        vars(linear).update(
            vars(self), coupling=tuple(map(tuple, matrix.tolist())) if matrix.any() else None
        )
        trees = dict.fromkeys(self.component_names, ZERO)
        vars(linear).update(_trees=trees, _program=Program(trees, {}, self.ndim))
        return linear


@register_equation("formula")
@dataclass(frozen=True, kw_only=True)
class Formula(Written):
    """D_t^α u = -ν (-Δ)^s u + terms, or with `ndim=0` the ODE  D_t^α u = terms.

    Args:
        terms: N as text, whose unknown is u; or a mapping from each component's name to its N.
        parameters: Further names: numbers, tensors, fields on the nodes, or formulas in x and t.

    Examples:
        >>> equation("formula", terms="-v*dx(u) + u*(1 - u)", parameters={"v": 1.0}, ndim=1)
    """

    horizon: float = 1.0
    terms: str | Mapping[str, str] | None = None
    parameters: Mapping[str, Any] | None = None

    def written(self) -> tuple[Mapping[str, Any], Mapping[str, Any]]:
        if self.terms is None or self.terms == {}:
            raise ValueError("terms is missing: give N as text, as in equation.terms='u*(1 - u)'")
        if not isinstance(given := self.parameters or {}, Mapping):
            raise ValueError(f"parameters={given!r} is not allowed: give a mapping, as in {{k: 1}}")
        terms = Frozen(self.terms) if isinstance(self.terms, Mapping) else self.terms
        vars(self).update(terms=terms, parameters=Frozen(given))
        return terms if isinstance(terms, Mapping) else {"u": terms}, given

    def fittable(self) -> dict[str, Any]:
        numbers = {
            k: v
            for k, v in self.formula_constants.items()
            if k in self.names_used and not getattr(v, "ndim", 0)
        }
        return super().fittable() | plain(numbers)

    def with_values(self, values: Mapping[str, Any]) -> Self:
        own = {name: value for name, value in values.items() if name in self.formula_constants}
        rest = {name: value for name, value in values.items() if name not in own}
        return super().with_values(rest | {"parameters": {**(self.parameters or {}), **own}})


@register_equation("advection_dispersion")
@dataclass(frozen=True, kw_only=True)
class AdvectionDispersion(Written):
    """D_t^α u = ∇·(ν ∇ (-Δ)^(s-1) u) - ∇·(velocity u): a solute with the dispersion ν in a flow.

    Args:
        velocity: A number, formula or field, along x; or one of those for each axis.
    """

    horizon: float = 0.25
    velocity: Tensor | Any = 1

    operator = "flux"
    flow_axes = (0,)

    def written(self) -> tuple[Mapping[str, Any], Mapping[str, Any]]:
        given = self.velocity
        listed = isinstance(given, tuple) or getattr(given, "ndim", 0) > 0
        each = list(given) if listed and len(given) == self.ndim else [given]
        speeds = {f"velocity_{axis}": v for axis, v in zip(AXES, each, strict=False)}
        return {"u": " ".join(f"- d{name[-1]}({name}*u)" for name in speeds)}, speeds

    def fittable(self) -> dict[str, Any]:
        numbers = (
            all(isinstance(v, float) for v in self.formula_constants.values())
            and not self.formula_definitions
        )
        return super().fittable() | ({"velocity": self.velocity} if numbers else {})
