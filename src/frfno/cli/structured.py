"""Values that hold formulas, as they are typed: `{x-: {value: sin(t)}, x+: neumann}`.

YAML and Hydra would both split a formula at its commas, or stumble on its brackets.
"""

from collections.abc import Mapping
from typing import Any

from frfno.cli.options import unquoted
from frfno.files.text.cells import number

KEYS = (
    "terms",
    "parameters",
    "walls",
    "velocity",
    "region",
    "time_order",
)  # those of an equation that are read this way
_DEEPEST = 8


def is_structured(key: str) -> bool:
    section, _, rest = key.lstrip("+").partition(".")
    return section == "equation" and rest.partition(".")[0] in KEYS


def pieces(text: str, separator: str = ",") -> list[str]:
    """Split outside brackets and quotes."""
    found, depth, quote = [""], 0, ""
    for char in text:
        if quote or char in "'\"":
            quote = "" if char == quote else quote or char
        else:
            depth += (char in "([{") - (char in ")]}")
        if char == separator and not depth and not quote:
            found.append("")
        else:
            found[-1] += char
    return [piece.strip() for piece in found]


def parsed(text: str, depth: int = 0) -> Any:
    """A mapping, a list, a number, None for null, or else the text."""
    text = unquoted(text.strip()).strip()
    brackets, inside = text[:1] + text[-1:], [piece for piece in pieces(text[1:-1]) if piece]
    if depth < _DEEPEST and brackets == "[]":
        return [parsed(piece, depth + 1) for piece in inside]
    if depth < _DEEPEST and brackets == "{}":
        pairs = [pieces(piece, ":") for piece in inside]
        if any(len(pair) != 2 for pair in pairs):
            raise ValueError(f"{text} is not allowed: give {{name: value, name: value}}")
        return {unquoted(key): parsed(value, depth + 1) for key, value in pairs}
    value = None if "," in text else number(text)
    return None if text == "null" else text if value is None else value


def nested(values: Mapping[str, Any]) -> dict[str, Any]:
    """Dotted keys as mappings within mappings."""
    found: dict[str, Any] = {}
    for key, value in values.items():
        *parents, last = key.split(".")
        section = found
        for parent in parents:
            if not isinstance(section := section.setdefault(parent, {}), dict):
                raise ValueError(f"{key} and {parent} were both given: join them in one mapping")
        section[last] = value
    return found
