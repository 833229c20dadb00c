"""Models by name: what each is built from, and where it applies."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from torch import nn

from frfno.equations import Equation
from frfno.networks.cno import CNO
from frfno.networks.deeponet import DeepONet
from frfno.networks.duhamel import Duhamel
from frfno.networks.fno import FNO
from frfno.networks.pdno import PDNO
from frfno.networks.unet import UNet
from frfno.surrogate.operators import DuhamelOperator, Operator, ResidualOperator

ABLATIONS = ("none", "no_base", "no_dynfrac", "no_neighbors", "diagonal_propagator")


def _plain(ablation: str, base_steps: int | None) -> Operator:
    return Operator()


def _residual(ablation: str, base_steps: int | None) -> Operator:
    if ablation == "no_base":
        return Operator()
    neighbors, diagonal = ablation != "no_neighbors", ablation == "diagonal_propagator"
    return ResidualOperator(base_steps, neighbors, diagonal)


def _duhamel(ablation: str, base_steps: int | None) -> Operator:
    return DuhamelOperator(ablation == "diagonal_propagator")


@dataclass(frozen=True)
class Model:
    """A network class, the operator around it, and the ablations and dimensions it supports.

    The network's constructor gets whichever it names of `inputs`, `outputs`, `conditions`,
    `ndim`, `coefficients` and `flow_axes`. Its keyword-only arguments are the model's options.
    """

    network: type[nn.Module]
    operator: Callable[[str, int | None], Operator] = _plain
    ablations: tuple[str, ...] = ()
    dimensions: tuple[int, ...] = (2,)


MODELS = {
    "frfno": Model(FNO, _residual, ABLATIONS[1:], (1, 2, 3)),
    "fno": Model(FNO, ablations=("no_dynfrac",), dimensions=(1, 2, 3)),
    "pino": Model(FNO, ablations=("no_dynfrac",)),
    "pdno": Model(PDNO),
    "cno": Model(CNO),
    "deeponet": Model(DeepONet),
    "unet": Model(UNet),
    "duhamel": Model(Duhamel, _duhamel, ("diagonal_propagator",), (1, 2, 3)),
}


def require_supported(equation: Equation, name: str, ablation: str) -> Model:
    """The model, unless it does not fit the equation or the ablation would change nothing."""
    if name not in MODELS:
        raise ValueError(f"model={name!r} is unknown: choose from {', '.join(MODELS)}")
    if ablation not in ABLATIONS:
        raise ValueError(f"ablation={ablation!r} is unknown: choose from {', '.join(ABLATIONS)}")
    model = MODELS[name]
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
) -> Operator:
    model = require_supported(equation, name, ablation)
    operator = model.operator(ablation, base_steps)
    offered = {
        "inputs": operator.channels(equation),
        "outputs": equation.components,
        "conditions": conditions,
        "ndim": equation.ndim,
        "coefficients": equation.coefficients,
        "flow_axes": equation.flow_axes,
    }
    parameters = inspect.signature(model.network).parameters
    defaults = {key: p.default for key, p in parameters.items() if p.kind is p.KEYWORD_ONLY}
    for key, value in options.items():
        _require_option(name, key, value, defaults)
    knockout = {"dynfrac": False} if ablation == "no_dynfrac" else {}
    arguments = {key: value for key, value in offered.items() if key in parameters}
    operator.network = model.network(**arguments, **{**options, **knockout})
    return operator


def _require_option(name: str, key: str, value: Any, defaults: Mapping[str, Any]) -> None:
    if key not in defaults:
        raise ValueError(f"model={name} has no option {key!r}: it takes {', '.join(defaults)}")
    kind, lowest = type(defaults[key]), 0 if key.startswith("padding") else 1
    fits = type(value) is kind or (kind is float and type(value) is int)
    if not fits or (kind in (int, float) and not value >= lowest * (kind is int)):
        bound = f" of at least {lowest * (kind is int)}" if kind in (int, float) else ""
        raise ValueError(f"model.{key}={value!r} is not allowed: give a {kind.__name__}{bound}")
