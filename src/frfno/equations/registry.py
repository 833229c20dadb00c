"""Equations by name. Stored files name an equation; they never say what to import."""

import json
from collections.abc import Callable
from dataclasses import asdict, fields, is_dataclass, replace
from typing import Any, TypeVar

from frfno.equations.base import Equation
from frfno.equations.values import plain
from frfno.formulas.spelling import nearest

E = TypeVar("E", bound=type[Equation])

EQUATIONS: dict[str, type[Equation]] = {}


def register_equation(name: str) -> Callable[[E], E]:
    """A class decorator that makes an equation known to configs and checkpoints as `name`."""

    def register(cls: E) -> E:
        if not (name.isascii() and name.isidentifier()):
            raise ValueError(f"name={name!r} is not allowed: use letters, digits and underscores")
        if name in EQUATIONS and EQUATIONS[name].__module__.startswith("frfno.equations."):
            raise ValueError(f"name={name!r} belongs to a built-in equation: choose another")
        cls.name = name
        EQUATIONS[name] = cls
        return cls

    return register


def equation(name: str | Equation, **parameters: Any) -> Equation:
    """The equation `name`, with its published parameters except for those given."""
    if isinstance(name, Equation):
        cls = type(name)
    elif isinstance(name, str) and name in EQUATIONS:
        cls = EQUATIONS[name]
    else:
        raise ValueError(
            f"equation={name!r} is unknown: choose from {', '.join(EQUATIONS)}. For an equation of "
            "your own, import its module first, or pass plugin=FILE.py on the command line"
        )
    allowed = [field.name for field in fields(cls)]
    if unknown := sorted(set(parameters) - set(allowed)):
        raise ValueError(
            f"equation {cls.name} has no parameter {unknown[0]!r}: it takes {', '.join(allowed)}."
            f"{nearest(unknown[0], allowed)}"
        )
    if isinstance(name, Equation):
        if isinstance(walls := parameters.get("walls"), list | tuple):
            parameters.setdefault("ndim", len(walls))
        parameters = name.tracked | parameters  # at the values that they have now
        return replace(name, **parameters) if parameters else name
    return cls(**parameters)


def is_built_in(instance: Equation) -> bool:
    """Whether no code of a user's runs in it, so that it may be used from any thread or device."""
    return type(instance).__module__.startswith("frfno.equations.")


def _stored(value: Any) -> Any:
    return asdict(value) if is_dataclass(value) and not isinstance(value, type) else plain(value)


def describe(instance: Equation) -> dict[str, Any]:
    """Plain values from which `equation(**description)` rebuilds the equation."""
    if "name" not in vars(type(instance)):
        raise ValueError(
            f"{type(instance).__name__} has no name to store: decorate it with "
            "@frfno.register_equation(NAME)"
        )
    if callable(instance.ours("region")):
        raise ValueError("a region that is a function cannot be stored: give it as text or values")
    values = {field.name: _stored(getattr(instance, field.name)) for field in fields(instance)}
    # Left out where they are the class's own, as released files and cache keys have it.
    usual = {
        "ndim": type(instance).ndim,
        "walls": instance.usual_walls(),
        "operator": type(instance).operator,
        **dict.fromkeys(["origin", "region", "skew", "memory", "tempering", "time_order"]),
    }
    for field in fields(instance):
        if (
            field.default is None
            and field.name in usual
            and getattr(instance, field.name) == usual[field.name]
        ):
            del values[field.name]
    return {"name": instance.name, **json.loads(json.dumps(values))}
