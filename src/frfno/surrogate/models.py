"""Models by name: what each is built from, and where it applies."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from torch import nn

from frfno.equations import Equation
from frfno.formulas.spelling import nearest
from frfno.networks.cno import CNO
from frfno.networks.deeponet import DeepONet
from frfno.networks.duhamel import Duhamel
from frfno.networks.fno import FNO
from frfno.networks.pdno import PDNO
from frfno.networks.two_level import Silent, TwoLevel
from frfno.networks.unet import UNet
from frfno.surrogate.operators import DuhamelOperator, Operator, ResidualOperator
from frfno.surrogate.two_grid import TwoGridOperator
from frfno.surrogate.two_level import TwoLevelOperator

ABLATIONS = ("none", "no_base", "no_dynfrac", "no_neighbors", "diagonal_propagator")


_OFFERED = ("inputs", "outputs", "conditions", "ndim", "coefficients", "flow_axes", "details")
N = TypeVar("N", bound=type[nn.Module])


def _plain(ablation: str, base_steps: int | None) -> Operator:
    return Operator()


def _residual(ablation: str, base_steps: int | None) -> Operator:
    if ablation == "no_base":
        return Operator()
    neighbors, diagonal = ablation != "no_neighbors", ablation == "diagonal_propagator"
    return ResidualOperator(base_steps, neighbors, diagonal)


def _duhamel(ablation: str, base_steps: int | None) -> Operator:
    return DuhamelOperator(ablation == "diagonal_propagator")


def _two_level(ablation: str, base_steps: int | None) -> Operator:
    return TwoLevelOperator(ablation == "diagonal_propagator")


@dataclass(frozen=True)
class Model:
    """A network class, the operator around it, and the ablations and dimensions it supports.

    The network's constructor gets whichever it names of `inputs`, `outputs`, `conditions`,
    `ndim`, `coefficients` and `flow_axes`. Other arguments with defaults are its options.
    """

    network: type[nn.Module]
    operator: Callable[[str, int | None], Operator] = _plain
    ablations: tuple[str, ...] = ()
    dimensions: tuple[int, ...] = (2,)

    @property
    def options(self) -> dict[str, Any]:
        """With their defaults."""
        parameters = inspect.signature(self.network).parameters.items()
        return {
            k: p.default for k, p in parameters if p.default is not p.empty and k not in _OFFERED
        }


MODELS = {
    "frfno": Model(FNO, _residual, ABLATIONS[1:], (0, 1, 2, 3)),
    "fno": Model(FNO, ablations=("no_dynfrac",), dimensions=(0, 1, 2, 3)),
    "pino": Model(FNO, ablations=("no_dynfrac",)),
    "pdno": Model(PDNO),
    "cno": Model(CNO),
    "deeponet": Model(DeepONet),
    "unet": Model(UNet),
    "duhamel": Model(Duhamel, _duhamel, ("diagonal_propagator",), (1, 2, 3)),
    "two_level": Model(TwoLevel, _two_level, ("diagonal_propagator",), (1, 2, 3)),
    "two_grid": Model(Silent, lambda ablation, base_steps: TwoGridOperator(False), (), (1, 2, 3)),
}


_BUILT_IN = frozenset(MODELS)


def register_model(
    name: str, *, residual: bool = False, dimensions: tuple[int, ...] = (1, 2, 3)
) -> Callable[[N], N]:
    """A class decorator that makes an `nn.Module` known to configs and checkpoints as `name`.

    Its `forward` takes `fields`, and `conditions` and `grid` after them if it wants those. It maps
    (batch, inputs, *nodes) to (batch, outputs, *nodes). See `Model` for its constructor.

    Args:
        residual: Give it the base fields too and add its output to the base, as FrFNO does.
        dimensions: Those in which it works.
    """

    def register(network: N) -> N:
        if not (name.isascii() and name.isidentifier()) or name in _BUILT_IN:
            raise ValueError(
                f"name={name!r} is not allowed: use letters, digits and underscores, and none of "
                f"{', '.join(sorted(_BUILT_IN))}"
            )
        ablations = ("no_base", "no_neighbors") if residual else ()
        MODELS[name] = Model(network, _residual if residual else _plain, ablations, dimensions)
        return network

    return register


def _own_arguments(count: int, network: nn.Module, given: tuple[Any, ...]) -> tuple[Any, ...]:
    """As many arguments as a user's network takes, with conditions for every sample."""
    fields, conditions, grid = given
    return (fields, conditions.expand(len(fields), -1), grid)[:count]


def require_supported(equation: Equation, name: str, ablation: str) -> Model:
    """The model, unless it does not fit the equation or the ablation would change nothing."""
    if name not in MODELS:
        raise ValueError(
            f"model={name!r} is unknown: choose from {', '.join(MODELS)}. For a model of your "
            "own, import its module first, or pass plugin=FILE.py on the command line"
        )
    if ablation not in ABLATIONS:
        raise ValueError(f"ablation={ablation!r} is unknown: choose from {', '.join(ABLATIONS)}")
    model = MODELS[name]
    if not equation.known and model.operator is not _plain:
        fitting = [
            k
            for k, m in MODELS.items()
            if m.operator is _plain and k != "pino" and equation.ndim in m.dimensions
        ]
        raise ValueError(
            f"model={name} needs the propagator of a known equation, which "
            f"equation={equation.name} "
            f"lacks: use {', '.join(fitting)}"
        )
    if equation.ndim not in model.dimensions:
        fitting = [other for other, m in MODELS.items() if equation.ndim in m.dimensions]
        raise ValueError(
            f"model={name} does not support the {equation.ndim}-D equation {equation.name}: "
            f"use {', '.join(fitting)}"
        )
    if ablation != "none" and ablation not in model.ablations:
        fitting = [other for other, m in MODELS.items() if ablation in m.ablations]
        raise ValueError(
            f"ablation={ablation} does not apply to model={name}: use it with {', '.join(fitting)}"
        )
    rows = [row for m in (equation.diffusion, equation.coupling) for row in enumerate(m or ())]
    if ablation == "diagonal_propagator" and not any(any(r[:i] + r[i + 1 :]) for i, r in rows):
        raise ValueError(
            f"ablation={ablation} does not apply to {equation.name}, whose propagator is "
            "diagonal already: use it with equation=coupled"
        )
    return model


def build_operator(
    equation: Equation,
    name: str,
    options: Mapping[str, Any],
    ablation: str,
    base_steps: int | None,
    conditions: int,
    extra: int = 0,
) -> Operator:
    model = require_supported(equation, name, ablation)
    operator = model.operator(ablation, base_steps)
    if extra and isinstance(operator, TwoLevelOperator):
        raise ValueError(
            f"model={name} sizes its residual by the equation alone, so it takes no "
            "data.keys.extra: use duhamel, frfno or fno"
        )
    operator.expect(equation, extra)
    offered = {
        **operator.offers(equation, conditions),
        "outputs": equation.outputs,
        "ndim": equation.field_ndim,
        "coefficients": equation.coefficients,
        "flow_axes": equation.flow_axes,
    }
    parameters = inspect.signature(model.network).parameters
    for key, value in options.items():
        _require_option(name, key, value, model.options)
    knockout = {"dynfrac": False} if ablation == "no_dynfrac" else {}
    arguments = {key: value for key, value in offered.items() if key in parameters}
    operator.network = model.network(**arguments, **{**options, **knockout})
    if name not in _BUILT_IN:
        count = len(inspect.signature(operator.network.forward).parameters)
        operator.network.register_forward_pre_hook(partial(_own_arguments, count))
    return operator


def _require_option(name: str, key: str, value: Any, defaults: Mapping[str, Any]) -> None:
    if key not in defaults:
        raise ValueError(
            f"model={name} has no option {key!r}: it takes {', '.join(defaults)}."
            f"{nearest(key, defaults)}"
        )
    if name not in _BUILT_IN:
        return
    kind, lowest = type(defaults[key]), 0 if key.startswith("padding") else 1
    fits = type(value) is kind or (kind is float and type(value) is int)
    if not fits or (kind in (int, float) and not value >= lowest * (kind is int)):
        bound = f" of at least {lowest * (kind is int)}" if kind in (int, float) else ""
        raise ValueError(f"model.{key}={value!r} is not allowed: give a {kind.__name__}{bound}")
