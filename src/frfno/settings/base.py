"""What all sections share: kinds of value, and errors that name the key and the remedy."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Annotated, Any, ClassVar, Self, get_args

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    ValidationError,
)

from frfno.formulas.spelling import nearest


def _number(test: Callable[[float], bool], wording: str) -> PlainValidator:
    """A number that stays as it was typed, since 0 and 0.0 hash differently in a cache key."""

    def check(value: Any) -> float:
        if isinstance(value, bool) or not isinstance(value, int | float):
            raise ValueError(f"give a number {wording}")
        if not (math.isfinite(value) and test(value)):
            raise ValueError(f"give a number {wording}")
        return value

    return PlainValidator(check)


def _ascending(ends: list[float]) -> list[float]:
    if len(ends) != 2 or ends[0] > ends[1]:
        raise ValueError("give [low, high]")
    return ends


Whole = Annotated[int, Field(strict=True, ge=0)]
Count = Annotated[int, Field(strict=True, ge=1)]
Nodes = Annotated[int, Field(strict=True, ge=5)]
Positive = Annotated[Any, _number(lambda v: v > 0, "above 0")]
NotNegative = Annotated[Any, _number(lambda v: v >= 0, "from 0 up")]
Share = Annotated[Any, _number(lambda v: 0 <= v < 1, "in [0, 1)")]
_RANGE = BeforeValidator(lambda v: [v, v] if isinstance(v, int | float) else v)
_Order = Annotated[Any, _number(lambda v: 0 < v <= 1, "in (0, 1]")]
_TimeOrder = Annotated[Any, _number(lambda v: 0 < v <= 2, "in (0, 2]")]
Orders = Annotated[list[_Order], _RANGE, AfterValidator(_ascending)]
TimeOrders = Annotated[list[_TimeOrder], _RANGE, AfterValidator(_ascending)]
Span = Annotated[list[Positive], AfterValidator(_ascending)]
Rows = Annotated[
    list[Annotated[list[Count], Field(min_length=2, max_length=2)]], Field(min_length=1)
]


class Section(BaseModel):
    """Settings that know their keys. A field's docstring is its entry in the manual."""

    model_config = ConfigDict(
        extra="forbid",
        validate_assignment=True,
        use_attribute_docstrings=True,
        coerce_numbers_to_str=True,
        defer_build=True,
    )
    refused: ClassVar[Mapping[str, str]] = {}  # keys that users may expect, and why they are not

    @classmethod
    def of(cls, values: "Mapping[str, Any] | Self") -> Self:
        """The checked section. A bad value raises a `ValueError` that names its key."""
        if isinstance(values, cls):
            return values
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            found = error.errors()
            first = next((e for e in found if e["type"] == "extra_forbidden"), found[0])
            raise ValueError(_explain(cls, values, first)) from None

    @classmethod
    def keys_and_meanings(cls, prefix: str = "") -> Iterator[tuple[str, str]]:
        """Every dotted key below this section."""
        for name, field in cls.model_fields.items():
            inner = _section(field.annotation)
            if field.description and not field.exclude:
                yield prefix + name, " ".join(field.description.split())
            if inner is not None:
                yield from inner.keys_and_meanings(f"{prefix}{name}.")


def _section(annotation: Any) -> type[Section] | None:
    kinds = (annotation, *get_args(annotation))
    return next((k for k in kinds if isinstance(k, type) and issubclass(k, Section)), None)


def _explain(root: type[Section], value: Any, error: Any) -> str:
    section, path = root, []
    for part in error["loc"]:
        path.append(part)
        value = value.get(part) if isinstance(value, Mapping) else value
        field = section.model_fields.get(part)
        if field is None or (inner := _section(field.annotation)) is None:
            break
        section = inner
    key = ".".join(map(str, path))
    if error["type"] == "missing":
        return f"{key} is missing: give it a value"
    if error["type"] != "extra_forbidden":
        reason = error["msg"].removeprefix("Value error, ").replace("Input should be", "give")
        reason = reason.replace("give greater", "give a number greater")
        return f"{key}={value!r} is not allowed: {reason}"
    if reason := section.refused.get(path[-1]):
        return f"{key} cannot be set: {reason}"
    while isinstance(value, Mapping) and value:
        name, value = next(iter(value.items()))
        key += f".{name}"
    known = [name for name, _ in root.keys_and_meanings()] + list(root.model_fields)
    hint = nearest(key, known) or f" The keys here are {', '.join(section.model_fields)}."
    return f"{key} is not a setting.{hint} Words of your own go in tags or notes."


def flatten(config: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Dotted keys with their values."""
    for key, value in config.items():
        if isinstance(value, Mapping) and value:
            yield from flatten(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value
