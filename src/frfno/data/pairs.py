"""A user's own input-output pairs, in one HDF5 or `.npz` layout.

The arrays are `u0`, `nu`, `alpha` and `s`, as `frfno.solve` takes them, and the result `u`.
"""

from pathlib import Path

import numpy as np
import torch

from frfno.data.labels import Labels
from frfno.equations import Equation
from frfno.equations.arguments import (
    as_fields,
    as_tensor,
    make_problem,
    require,
    require_zero_walls,
)
from frfno.files.containers import open_container
from frfno.files.storage import require_format
from frfno.files.writers import Stream, write_arrays
from frfno.settings.problem import DataSettings

VERSION = 1
NAMES = ("u0", "nu", "alpha", "s", "u")


def require_pairs_suffix(path: Path) -> None:
    if path.suffix.lower() not in (".h5", ".hdf5", ".npz"):
        raise ValueError(f"{path} cannot hold pairs: end its name in .h5, .hdf5 or .npz")


def write_pairs(path: Path, labels: Labels) -> None:
    problem = labels.problem
    tensors = problem.u0, problem.nu, problem.alpha, problem.s, labels.u[:, -1]
    arrays = {name: tensor.numpy() for name, tensor in zip(NAMES, tensors, strict=True)}
    extra = {"horizon": np.array(problem.equation.horizon), "version": np.array(VERSION)}
    write_arrays(path, {name: Stream.of(array) for name, array in (arrays | extra).items()})


def read_pairs(path: Path, equation: Equation) -> Labels:
    with open_container(path) as stored:
        if missing := [name for name in NAMES if name not in stored]:
            raise ValueError(
                f"{path} lacks {', '.join(missing)}: a file of pairs holds {', '.join(NAMES)}, "
                f"and this one holds {', '.join(stored) or 'nothing'}"
            )
        optional = {k: stored[k].read().item() for k in ("version", "horizon") if k in stored}
        header = {"format": "frfno-pairs", "version": int(optional.get("version", VERSION))}
        require_format(path, header, "pairs", VERSION)
        *inputs, result = (stored[name].read() for name in NAMES)
    if not np.isclose(optional.get("horizon", equation.horizon), equation.horizon):
        raise ValueError(
            f"{path} holds results at time {optional['horizon']:g}, not {equation.horizon:g}: "
            f"pass equation.horizon={optional['horizon']:g}"
        )
    try:
        problem = make_problem(equation, *inputs)[0].to("cpu", torch.float32)
        u = as_fields(equation, "u", as_tensor("u", result, problem.u0))
        if u.shape != problem.u0.shape:
            raise ValueError(f"u has shape {result.shape}, but u0 has {inputs[0].shape}")
        require("u", u, u.isfinite(), "finite")
        require_zero_walls("u", u, problem.grid)
        size = u.flatten(2).norm(dim=2)
        require("the norm of u", size, size > 0, "positive, for a relative error to exist")
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    return Labels(problem.with_coefficients(), u[:, None])


class PairsPlan:
    """The pairs in `data.file`, split the same way for every seed and model."""

    kind, seconds = "file", 0.0
    fields_per_pair: int | None = None

    def __init__(self, equation: Equation, data: DataSettings) -> None:
        self.equation, path = equation, Path(data.file or "").expanduser()
        self.labels = read_pairs(path, equation)
        held = max(1, round(len(self.labels) * data.holdout / 2))
        if len(self.labels) <= 2 * held:
            raise ValueError(
                f"{path} holds {len(self.labels)} pair(s), too few to train on after "
                f"data.holdout={data.holdout}: give at least 3, or hold out less"
            )
        order = torch.from_numpy(np.random.RandomState(0).permutation(len(self.labels)))
        self.splits = {"test": order[:held], "validation": order[held : 2 * held]}
        self.splits["train"] = order[2 * held :]
        self.batches = [(self.labels.problem.grid, data.batch_size)]

    def train(self) -> Labels:
        return self.labels[self.splits["train"]]

    def validation(self) -> Labels:
        return self.labels[self.splits["validation"]]

    def evaluation(self, split: str, horizons: int = 1) -> list[Labels]:
        if horizons > 1 or split not in self.splits:
            raise ValueError("data.file has only a test and a validation split, at one horizon")
        return [self.labels[self.splits[split]]]

    def refined_sample(self) -> None:
        return None
