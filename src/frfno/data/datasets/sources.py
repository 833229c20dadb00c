"""Other people's data sets, as labels that are read a few samples at a time."""

import glob
import math
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from frfno.data.datasets import layouts
from frfno.data.datasets.times import chosen_levels
from frfno.data.labels import Labels
from frfno.equations import Equation
from frfno.equations.arguments import as_tensor, make_problem, require, require_zero_walls
from frfno.files.choosing import (
    Arrays,
    distinct,
    joined,
    listing,
    matching,
    open_arrays,
    stacked,
    with_neighbours,
)
from frfno.files.placing import placed, placement_of
from frfno.files.storage import require_format
from frfno.files.stored import StoredArray
from frfno.labelled.description import SPACE, parsed_axes
from frfno.labelled.lines import counts
from frfno.labelled.placement import Advice, Placement, on_stated_box, with_stated_walls
from frfno.settings.problem import DataSettings

VERSION = 1


def paths_of(key: str, given: str | Sequence[str]) -> list[Path]:
    """A file, a list of them, or a pattern such as part*.h5."""
    paths = []
    for name in [given] if isinstance(given, str) else given:
        path = Path(name).expanduser()
        if path.exists() or not set(name) & set("*?[,"):
            paths.append(path)
        elif found := sorted(glob.glob(str(path))) * ("," not in name):  # noqa: PTH207
            paths += map(Path, found)
        elif "," in name or name.startswith("["):
            paths += paths_of(key, [part.strip(" '\"") for part in name.strip("[]").split(",")])
        else:
            raise ValueError(f"{key}={name} matches no file: give one that exists")
    return paths


def open_parts(
    key: str,
    given: str | Sequence[str],
    equation: Equation,
    data: DataSettings,
    stack: ExitStack,
    *,
    free: bool = False,
) -> list["Part"]:
    """Files that each hold samples; or, if only one holds the results, one set spread over them."""
    files = {}
    for path in paths_of(key, given):
        arrays = open_arrays(path, equation.ndim, stack, resample=data.resample)
        files[path] = {name or path.stem: array for name, array in arrays.items()}
    wanted = _names(data.keys.u)[0]
    if len(files) > 1 and sum(bool(matching(arrays, wanted)) for arrays in files.values()) < 2:
        merged = {name: array for arrays in files.values() for name, array in arrays.items()}
        return [Part(", ".join(map(str, files)), merged, equation, data, free=free)]
    return [Part(str(path), arrays, equation, data, free=free) for path, arrays in files.items()]


def _names(key: str | Sequence[str]) -> list[str]:
    return [key] if isinstance(key, str) else list(key)


class Part:
    """The samples of one file.

    Args:
        free: Let the file decide the axes and channels of an equation that is not known.

    Attributes:
        equation: The given one with the box, the horizon and the shapes that the file states.
        levels: The stored times that are used, which are equally spaced up to the horizon.
    """

    def __init__(
        self, name: str, arrays: Arrays, equation: Equation, data: DataSettings, *, free: bool
    ) -> None:
        self.name, self.arrays, self.equation, self.data = name, arrays, equation, data
        self.readings: list[str] = []
        stated = {
            k: arrays[k].read().item()
            for k in ("version", "horizon")
            if k in arrays and arrays[k].is_numeric and math.prod(arrays[k].shape) == 1
        }
        header = {"format": "frfno-pairs", "version": int(stated.get("version", VERSION))}
        require_format(Path(name), header, "pairs", VERSION)
        try:
            self._arrange(free and not equation.known)
            self._choose_times(stated.get("horizon"))
            if "nu" in self.fields:
                self._refuse_second_nu()
            self.numbers = {
                key: self._given(key) for key in ("nu", "alpha", "s") if key not in self.fields
            }
        except ValueError as error:
            raise ValueError(str(error) if name in str(error) else f"{name}: {error}") from None

    def __len__(self) -> int:
        return self.fields["u"].shape[0]

    def _find(self, argument: str, key: str | Sequence[str] | None) -> StoredArray | None:
        """The array of a key, or of the argument's own name. One in each group is a sample."""
        parts = []
        for name in _names(key or argument):
            if not (found := matching(self.arrays, name)):
                if key in (None, argument) and argument != "u":
                    return None
                if name == "u":  # and whatever else of our own layout is missing
                    name = ", ".join(
                        k for k in ("u0", "nu", "alpha", "s", "u") if k not in self.arrays
                    )
                raise ValueError(
                    f"{self.name} lacks {name}: it holds {listing(self.arrays)}. Name the input "
                    "and the result, as in data.keys.u0=x data.keys.u=y"
                )
            groups = [path.partition("/")[0] for path in found]
            numbered = all(group[-1:].isdigit() for group in groups)
            if not numbered and len(found := distinct(self.arrays, found)) > 1:
                raise ValueError(
                    f"data.keys.{argument}={name} could be {listing(self.arrays, found)}: give one "
                    "in full"
                )
            found.sort(key=lambda path: (len(path), path))
            first = with_neighbours(found[0], self.arrays)
            others = [self.arrays[path] for path in found[1:]]
            parts.append(stacked([first, *others], "batch") if others else first)
        return parts[0] if len(parts) == 1 else joined(parts)

    def _arrange(self, free: bool) -> None:
        equation, keys, axes = self.equation, self.data.keys, self.data.axes
        u, u0 = self._find("u", keys.u), self._find("u0", keys.u0)
        assert u is not None
        ndim, inputs, outputs = (
            (None,) * 3 if free else (equation.ndim, equation.components, equation.outputs)
        )
        key, roles = "data.axes", {}
        if axes is not None:
            roles["u"] = layouts.stated_roles(u, parsed_axes(key, axes), key)
        elif u0 is None:
            if not any(label.role == "t" for label in u.description.labels) and len(
                u.shape
            ) - u.shape.count(1) < 2 + (ndim or 1):
                raise ValueError(
                    f"{self.name} lacks u0, and {u.source} holds no trajectories to take it from: "
                    "it holds "
                    f"{listing(self.arrays)}. Name the input, as in data.keys.u0=x"
                )
            roles["u"] = layouts.leading_roles(u, ndim, outputs, timed=True, key=key)
        else:
            roles["u0"] = layouts.leading_roles(u0, ndim, inputs, timed=False, key=key)
            roles["u"] = layouts.following_roles(u, u0, roles["u0"], outputs, timed=True, key=key)
        found = {"u": u} | ({} if u0 is None else {"u0": u0})
        nodes = [n for n, role in zip(u.shape, roles["u"], strict=True) if role in SPACE]
        found |= {
            f"extra {name}": layouts.as_field(array, u, roles["u"])
            for name in keys.extra
            if (array := self._find("extra", name))
        }
        nu = self._find("nu", keys.nu)
        if (
            nu is not None
            and nu.source not in (a.source for a in found.values())
            and all(n in nu.shape for n in nodes)
            and sum(n > 1 for n in nu.shape) >= len(nodes)
        ):
            found["nu"] = nu
        self.used = {array.source for array in found.values()}
        for name, array in found.items():
            if name not in roles:
                roles[name] = layouts.following_roles(
                    array, u, roles["u"], None, timed=False, key=key
                )

        def channels(name: str) -> int:
            own = roles[name]
            return found[name].shape[own.index("component")] if "component" in own else 1

        if free:
            sizes: dict[str, Any] = {
                "channels_in": channels("u0" if u0 else "u"),
                "channels_out": channels("u"),
            }
            self.equation = equation = replace(equation, ndim=len(nodes), **sizes)
        self.equation = equation = with_stated_walls(equation, u.description.periodic)
        self.fields: dict[str, StoredArray] = {}
        self.placements: dict[str, Placement] = {}
        advice = Advice(resample=self.data.resample, axes_key=key, resample_key="data.resample")
        for name, array in found.items():
            marked, lead = layouts.with_roles(array, roles[name]), ("batch", "t", "component")
            try:
                own = placement_of(
                    marked,
                    equation,
                    advice,
                    lead=lead,
                    state=name in ("u", "u0"),
                    main=self.placements.get("u"),
                )
                self.equation = on_stated_box(self.equation, own)
            except ValueError as error:
                raise ValueError(f"{array.source}: {error}") from None
            self.placements[name], self.fields[name] = (
                own,
                placed(marked, own, positive=name == "nu"),
            )
            self.readings.append(
                "; ".join([f"{name}: {array.source}, as {own.summary()}", *array.description.notes])
            )
            count = own.placed_shape[0] if "batch" in own.roles else None
            if count not in (len(self), None) or (count is None and name in ("u", "u0")):
                raise ValueError(
                    f"u has shape {u.shape}, but {name} has {array.shape}: give as many samples of "
                    "each"
                )
        self.shape = self.fields["u"].shape[-len(nodes) :]

    def _choose_times(self, horizon: float | None) -> None:
        own, data = self.placements["u"], self.data
        count = own.shape[own.roles.index("t")] if "t" in own.roles else 0
        if not count:
            if data.time is not None or data.snapshots > 1:
                key = "data.snapshots" if data.time is None else "data.time"
                raise ValueError(
                    f"{key} needs trajectories, but data.file holds no earlier times: leave it out"
                )
            self.levels = [0]
        else:
            first = self._read("u", np.arange(min(4, len(self))))[:, 0]
            given = self._read("u0", np.arange(len(first)))[:, 0] if "u0" in self.fields else first
            begun = given.shape == first.shape and bool(
                (given - first).norm() <= 1e-5 * given.norm()
            )
            self.levels, last = chosen_levels(times := own.label("t").numbers, count, begun, data)
            only_steps = (
                horizon is not None and data.time is None and times is not None and counts(times)
            )
            horizon = horizon if last is None or only_steps else last
        if horizon is not None and not np.isclose(horizon, self.equation.horizon):
            if self.equation.known and data.time is None:
                raise ValueError(
                    f"{self.name} holds results at time {horizon:g}, not "
                    f"{self.equation.horizon:g}: "
                    f"pass equation.horizon={horizon:g}. If its times only count steps, "
                    "store the final time beside them as `horizon`"
                )
            self.equation = replace(self.equation, horizon=horizon)

    def _refuse_second_nu(self) -> None:
        if self.data.nu is not None and self.equation.known:
            raise ValueError("data.nu has no effect, as the file holds nu: leave it out")

    def _given(self, name: str) -> np.ndarray:
        """ν or an order, from the file or else from the config."""
        array, setting = self._find(name, getattr(self.data.keys, name)), getattr(self.data, name)
        if (
            array is not None
            and name != "nu"
            and any(k.role in SPACE for k in array.description.labels)
        ):
            array = None  # a field that happens to bear the name, such as a stress S
        if array is not None and array.source not in self.used:
            values = array.read()
            values = values.reshape(-1) if math.prod(values.shape) in (1, len(self)) else values
            self.readings.append(f"{name}: {array.source}, as {values.size} number(s)")
            if name == "nu":
                self._refuse_second_nu()
            if len(values) not in (1, len(self)) and name != "nu":
                raise ValueError(
                    f"{name} has shape {array.shape}, but u holds {len(self)} sample(s)"
                )
            return values
        if setting is None or np.ptp(setting):
            raise ValueError(
                f"{self.name} lacks {name}: it holds {listing(self.arrays)}. Name its array as "
                f"data.keys.{name}, or give one number for all samples, as in data.{name}=1"
            )
        return np.ravel(setting)[:1].astype(float)

    def _read(self, name: str, rows: np.ndarray) -> Tensor:
        """(batch, time, channel, *nodes), in float32."""
        array, roles = self.fields[name], self.placements[name].roles
        if "batch" in roles:
            runs = np.split(rows, np.flatnonzero(np.diff(rows) != 1) + 1)
            values = np.concatenate([array.read(slice(run[0], run[-1] + 1)) for run in runs])
        else:
            values = array.read()[None]
        absent = [axis for axis, role in ((1, "t"), (2, "component")) if role not in roles]
        tensor = as_tensor(name, np.expand_dims(values, absent)).float()
        return tensor.expand(len(rows), *tensor.shape[1:])

    def labels(self, rows: np.ndarray) -> Labels:
        """Some samples, checked."""
        try:
            u = self._read("u", rows)
            u0, u = (self._read("u0", rows) if "u0" in self.fields else u)[:, 0], u[:, self.levels]
            given = {k: v[rows] if len(v) == len(self) else v for k, v in self.numbers.items()}
            nu = self._read("nu", rows)[:, 0] if "nu" in self.fields else given["nu"]
            if "nu" in given and len(self.numbers["nu"]) == len(self):
                nu = nu.reshape(len(rows), -1, *[1] * len(self.shape))
            extra = [
                self._read(name, rows)[:, 0] for name in self.fields if name.startswith("extra")
            ]
            problem = make_problem(self.equation, u0, nu, given["alpha"], given["s"])[0]
            if u.shape[2:] != (self.equation.outputs, *problem.grid.shape):
                raise ValueError(f"u has shape {self.placements['u'].shape}, unlike the input")
            for name, values in {
                "u": u,
                **dict(zip(self.data.keys.extra, extra, strict=True)),
            }.items():
                require(name, values, values.isfinite(), "finite")
            require_zero_walls("u", u.flatten(1, 2), problem.grid)
            size = u.flatten(3).norm(dim=3).flatten(1)
            require("the norm of u", size, size > 0, "positive, for a relative error to exist")
        except ValueError as error:
            offset = f" (sample 0 here is sample {rows[0]} of the file)" if rows[0] else ""
            raise ValueError(f"{self.name}: {error}{offset}") from None
        problem = replace(problem.with_coefficients(), extra=torch.cat(extra, 1) if extra else None)
        return Labels(problem, u)
