"""Checking a run's config before any work starts."""

import math
from collections.abc import Callable
from typing import Any

from frfno import equations
from frfno.data.fields import family
from frfno.data.plan import Config
from frfno.evaluation.run_folder import flatten
from frfno.surrogate.models import require_supported
from frfno.training.losses import LOSSES
from frfno.training.modules import OPTIMIZERS

Rule = tuple[Callable[[Any], bool], str]


def _whole(least: int) -> Rule:
    return lambda v: type(v) is int and v >= least, f"a whole number of at least {least}"


def _number(test: Callable[[float], bool], wording: str) -> Rule:
    return lambda v: type(v) in (int, float) and math.isfinite(v) and test(v), f"a number {wording}"


def _one_of(*choices: Any) -> Rule:
    return lambda v: v in choices, f"one of {', '.join(map(str, choices))}"


def _or_null(rule: Rule) -> Rule:
    return lambda v: v is None or rule[0](v), f"null or {rule[1]}"


def _list_of(rule: Rule, wording: str, length: int | None = None) -> Rule:
    def test(v: Any) -> bool:
        return isinstance(v, list) and 0 < len(v) == (length or len(v)) and all(map(rule[0], v))

    return test, wording


_POSITIVE, _NOT_NEGATIVE = (
    _number(lambda v: v > 0, "above 0"),
    _number(lambda v: v >= 0, "from 0 up"),
)
_FRACTION = _number(lambda v: 0 <= v < 1, "in [0, 1)")
_PAIR = _list_of(_number(lambda v: 0 < v <= 1, ""), "", 2)[0]
_ORDERS: Rule = lambda v: _PAIR(v) and v[0] <= v[1], "[low, high] within (0, 1]"
_NODES = _whole(5)
_FLAG = _one_of(True, False)
_ROWS = _list_of(_whole(1), "", 2)

_RULES: dict[str, Rule] = {
    "seed": _whole(0),
    **dict.fromkeys(["data.alpha", "data.s"], _ORDERS),
    **dict.fromkeys(["data.test_alpha", "data.test_s"], _or_null(_ORDERS)),
    **dict.fromkeys(["data.order_grid", "data.fields", "data.samples"], _whole(1)),
    **dict.fromkeys(["data.test_samples", "data.validation_samples"], _whole(1)),
    **dict.fromkeys(["data.batch_size", "data.snapshots"], _whole(1)),
    **dict.fromkeys(["data.augment", "data.per_grid_scaling", "data.test_on_order_grid"], _FLAG),
    "data.reference_nodes": _NODES,
    "data.holdout": _FRACTION,
    "labels.kind": _one_of("paper", "accurate"),
    "labels.steps": _list_of(_ROWS, "a list of [nodes, steps]"),
    **dict.fromkeys(["labels.nodes", "labels.truth_nodes"], _or_null(_NODES)),
    "labels.shock_s": _NOT_NEGATIVE,
    "labels.checks": _whole(0),
    "resolution.train": _NODES,
    "resolution.evaluate": _list_of(_NODES, "a list of nodes per axis, each at least 5"),
    "resolution.mix": _or_null(_list_of(_ROWS, "a list of [nodes, batch size]")),
    "loss.name": _one_of(*LOSSES),
    "loss.residual_weight": _NOT_NEGATIVE,
    "optimizer.name": _one_of(*OPTIMIZERS),
    "optimizer.lr": _POSITIVE,
    **dict.fromkeys(["optimizer.final_lr", "optimizer.weight_decay"], _NOT_NEGATIVE),
    "optimizer.warmup": _FRACTION,
    "optimizer.clip": _or_null(_POSITIVE),
    **dict.fromkeys(["trainer.max_steps", "trainer.num_nodes"], _whole(1)),
    **dict.fromkeys(["trainer.validate_every", "trainer.checkpoint_every"], _whole(1)),
    "trainer.accelerator": _one_of("auto", "cpu", "gpu"),
    "trainer.devices": (lambda v: v == "auto" or _whole(1)[0](v), "auto or a count"),
    "trainer.precision": _one_of("32-true", "bf16-mixed"),
    "trainer.threads": _or_null(_whole(1)),
    "logger.name": _one_of("csv", "wandb"),
    "evaluation.split": _one_of("test", "validation", "fresh"),
    "evaluation.rollout": _whole(0),
    "evaluation.grids": _or_null(_whole(1)),
    "evaluation.nodes": _or_null(_whole(8)),
}


def check(config: Config) -> None:
    """Raise for the first setting that cannot work, before any labels are made."""
    values = dict(flatten(config))
    for key, (test, allowed) in _RULES.items():
        if key not in values or not test(values[key]):
            raise ValueError(f"{key}={values.get(key)!r} is not allowed: give {allowed}")
    equation = equations.equation(**config["equation"])
    require_supported(equation, config["model"]["name"], config["ablation"])
    data = config["data"]
    if data["file"] is None:
        for key in ("initial", "coefficient"):
            family(data[key] or {})
    elif config["loss"]["residual_weight"] or data["snapshots"] > 1:
        raise ValueError(
            "data.file holds neither the solver's history nor earlier times, which PINO's residual "
            "and data.snapshots need: use another model, and data.snapshots=1"
        )
