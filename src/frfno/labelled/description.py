"""What an array says about itself, and what the names of axes mean."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

SPACE = ("x", "y", "z")
ROLES = ("batch", "t", "component", *SPACE)

NOISE_NAMES = "noise", "sigma", "std", "error", "uncertainty"
_NAMES = {
    "x": "x xx x1 lon longitude easting east points0",
    "y": "y yy x2 lat latitude northing north points1",
    "z": "z zz x3 depth altitude elevation points2",
    "t": "t tt time times",
    "batch": "batch sample samples case member realization realisation ensemble run experiment",
    "component": "component components comp channel channels variable species",
}
_ROLE = {name: role for role, names in _NAMES.items() for name in names.split()}
_UNIT = re.compile(r"\s*[(\[@/].*|[_ ](?:[kcmunµ]?m|m?s|deg)$")
_AROUND = re.compile(
    r"^(?:coord(?:inate)?s?|pos(?:ition)?|grid|n)(?=[xyzt]$)|coord(?:inate)?s?$|(?<=^[xyz])(?:pos|dim|c)$"
)


def bare(name: str) -> str:
    """A name without its case, its unit and the groups that hold it."""
    return _UNIT.sub("", unicodedata.normalize("NFKC", name).strip().lower())


def role_of(name: str | None) -> str | None:
    """The entry of `ROLES` that a name such as "Y (m)", "lat" or "x-coordinate" stands for."""
    word = re.sub(r"[\W_]", "", bare(name or ""))
    return _ROLE.get(word) or _ROLE.get(_AROUND.sub("", word))


@dataclass(frozen=True)
class Label:
    """One axis: its name, its coordinates and their attributes, as far as they are known."""

    name: str | None = None
    values: np.ndarray | None = None
    attributes: Mapping[str, Any] = field(default_factory=dict)

    @property
    def role(self) -> str | None:
        stated = str(self.attributes.get("axis", "")).lower()  # the CF conventions
        return stated if stated in ROLES else role_of(self.name)

    @property
    def numbers(self) -> np.ndarray | None:
        return self.values if self.values is not None and self.values.dtype.kind in "fiu" else None


@dataclass(frozen=True)
class Description:
    """All that a file states of an array, but for its values.

    Attributes:
        labels: One for each axis, or none.
        notes: What the reader did, such as unpacking.
        cells: The coordinates are stated to be those of cell centres.
        listed: The values came as a list of points, which has no orientation of its own.
        columns_first: It comes from a program whose users put the batch last.
        periodic: Whether each axis in space is a ring, if the file states its walls.
        by_full_name: Its last name means something else in its file than it does to us.
    """

    labels: tuple[Label, ...] = ()
    notes: tuple[str, ...] = ()
    cells: bool = False
    listed: bool = False
    columns_first: bool = False
    periodic: tuple[bool, ...] = ()
    by_full_name: bool = False


def parsed_axes(key: str, given: str | Sequence[str]) -> tuple[str, ...]:
    """The roles in a setting such as "x,y,batch"."""
    words = given.strip("[]() ").split(",") if isinstance(given, str) else given
    roles = tuple(role_of(word) or "" for word in words)
    if not all(roles) or len(set(roles)) < len(roles):
        raise ValueError(
            f"{key}={','.join(words)} is not allowed: name each axis once, from {', '.join(ROLES)}"
        )
    return roles
