"""`key=value` arguments for the commands that need no config. Values are taken as typed."""

import difflib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

REQUIRED: Any = object()


@dataclass(frozen=True)
class Option:
    help: str
    default: Any = None
    convert: Callable[[str], Any] = str


def unquoted(value: str) -> str:
    """A value without the second pair of quotes that Hydra's users add from habit."""
    quoted = len(value) > 1 and value[0] == value[-1] and value[0] in "'\""
    return value[1:-1] if quoted else value


def flag(text: str) -> bool:
    if text.lower() not in ("true", "false", "1", "0", "yes", "no"):
        raise ValueError("give true or false")
    return text.lower() in ("true", "1", "yes")


def count(text: str) -> int:
    if not (text.isascii() and text.isdigit()):
        raise ValueError("give a whole number")
    return int(text)


def real(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise ValueError("give a number") from None


def counts(text: str) -> int | list[int]:
    found = [count(part.strip()) for part in text.strip("[]()").split(",")]
    return found if len(found) > 1 else found[0]


def grid(text: str) -> int | list[int] | str:
    return text if text == "auto" else counts(text)


def reals(text: str) -> list[float]:
    return [real(part) for part in text.strip("[]()").split(",")]


def times(text: str) -> int | list[float]:
    """A count, as in 5; or times, as in 0.5 or [0.1,0.5,1]."""
    if text.isascii() and text.isdigit():
        return int(text)
    try:
        return [float(part) for part in text.strip("[]()").split(",")]
    except ValueError:
        raise ValueError("give a count, as in 5, or times, as in [0.001,0.01]") from None


def parse(
    summary: str,
    options: Mapping[str, Option],
    arguments: Sequence[str],
    passes: Callable[[str], bool] = lambda key: False,
) -> tuple[dict[str, Any], list[str]]:
    """The options' values, and the arguments whose key `passes`. Prints help if asked."""
    if {"-h", "--help"} & set(arguments):
        print(summary.strip(), end="\n\n")
        for key, option in options.items():
            default = "required" if option.default is REQUIRED else option.default
            print(f"  {key:14}{option.help}{'' if default is None else f' ({default})'}")
        raise SystemExit(0)
    values, others = {key: option.default for key, option in options.items()}, []
    for argument in arguments:
        key, equals, text = argument.partition("=")
        key = key.lstrip("+")
        if not equals:
            raise ValueError(f"{argument!r} is not of the form key=value: see --help")
        if key in options:
            try:
                values[key] = options[key].convert(unquoted(text))
            except ValueError as error:
                raise ValueError(f"{argument} is not allowed: {error}") from None
        elif passes(key):
            others.append(argument)
        else:
            close = difflib.get_close_matches(key, options, 1)
            hint = f"did you mean {close[0]}?" if close else f"the keys are {', '.join(options)}"
            raise ValueError(f"{key} is not a key of this command: {hint}")
    if missing := [key for key, value in values.items() if value is REQUIRED]:
        raise ValueError(f"{', '.join(missing)} must be given: pass {missing[0]}=…, or see --help")
    return values, others
