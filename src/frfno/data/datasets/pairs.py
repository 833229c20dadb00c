"""Pairs in files: writing ours, and training on anyone's."""

import logging
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from frfno.data.datasets.sources import VERSION, Part, open_parts
from frfno.data.datasets.streams import Streamed, pieces
from frfno.data.labels import Labels
from frfno.equations import Equation, describe
from frfno.files.writers import Stream, write_arrays
from frfno.runtime.allocator import require_memory
from frfno.settings import Settings
from frfno.settings.problem import DataSettings, EquationSettings

log = logging.getLogger(__name__)

IN_MEMORY = 2**25  # values: a larger training set stays in its files
NAMES = ("u0", "nu", "alpha", "s", "u")


def require_pairs_suffix(path: Path) -> None:
    if path.suffix.lower() not in (".h5", ".hdf5", ".npz"):
        raise ValueError(f"{path} cannot hold pairs: end its name in .h5, .hdf5 or .npz")


def write_pairs(path: Path, labels: Labels) -> None:
    problem = labels.problem
    if not bool((problem.time == problem.equation.horizon).all()):
        raise ValueError("pairs hold one horizon, and the wide family has many: leave it out")
    tensors = problem.u0, problem.nu, problem.alpha, problem.s, labels.u[:, -1]
    arrays = {name: tensor.numpy() for name, tensor in zip(NAMES, tensors, strict=True)}
    extra = {"horizon": np.array(problem.equation.horizon), "version": np.array(VERSION)}
    write_arrays(path, {name: Stream.of(array) for name, array in (arrays | extra).items()})


def read_pairs(path: Path, equation: Equation) -> Labels:
    """All the pairs of a file in our own layout."""
    data = DataSettings.model_construct(alpha=None, s=None, snapshots=1)
    with ExitStack() as stack:
        return _opened("data.file", str(path), equation, data, stack)[:]


def _opened(
    key: str, files: str | list[str], equation: Equation, data: DataSettings, stack: ExitStack
) -> Streamed:
    parts = open_parts(key, files, equation, data, stack)

    def form(part: Part) -> str:
        return f"{part.shape} nodes and {len(part.levels)} time(s) of {part.equation}"

    if odd := [part for part in parts if form(part) != form(parts[0])]:
        raise ValueError(
            f"{odd[0].name} holds {form(odd[0])}, but {parts[0].name} holds {form(parts[0])}: the "
            f"files of {key} must agree. Another grid can be data.test_file"
        )
    return Streamed(parts, np.arange(sum(map(len, parts))), stack)


def settled(settings: Settings) -> Settings:
    """The settings with what `data.file` states: its box, its times and, if need be, its shapes."""
    data, given = settings.data, settings.equation.build()
    with ExitStack() as stack:
        part = open_parts("data.file", data.file or "", given, data, stack, free=True)[0]
    stated = {k: v for k, v in describe(part.equation).items() if describe(given).get(k) != v}
    for key in (
        {"ndim", "walls", "channels_in", "channels_out"}
        & set(stated)
        & set(settings.equation.parameters)
    ):
        raise ValueError(
            f"equation.{key}={getattr(given, key)} contradicts {part.name}, which has "
            f"{stated[key]}: leave it out{', or give data.axes' * (key != 'walls')}"
        )
    equation = EquationSettings.of(settings.equation.model_dump() | stated)
    data = data.model_copy(update={"snapshots": len(part.levels)})
    return settings.model_copy(update={"equation": equation, "data": data})


def extra_channels(settings: Settings) -> int:
    """Those of the further inputs."""
    if not settings.data.keys.extra:
        return 0
    with ExitStack() as stack:
        first = _opened(
            "data.file", settings.data.file or "", settings.equation.build(), settings.data, stack
        )[:1]
    return 0 if first.problem.extra is None else first.problem.extra.shape[1]


class PairsPlan:
    """The pairs in `data.file`, split the same way for every seed and model."""

    kind, seconds = "file", 0.0
    fields_per_pair: int | None = None

    def __init__(self, equation: Equation, data: DataSettings) -> None:
        self.equation, stack = equation, ExitStack()
        samples = _opened("data.file", data.file or "", equation, data, stack)
        room = IN_MEMORY // samples.values_each
        held = max(1, round(len(samples) * data.holdout / 2))
        held = held if len(samples) <= 8 * room else min(held, max(room // 2, 8))
        if len(samples) <= 2 * held:
            raise ValueError(
                f"{samples.parts[0].name} holds {len(samples)} pair(s), too few to train on after "
                f"data.holdout={data.holdout}: give at least 3, or hold out less"
            )
        order, tested = (
            np.random.RandomState(0).permutation(len(samples)),
            held * (not data.test_file),
        )
        self.splits = {"test": order[:tested], "validation": order[tested : tested + held]}
        self.splits["train"] = order[tested + held :]
        self.sets = {name: samples.subset(rows) for name, rows in self.splits.items()}
        if data.test_file:
            test = self.sets["test"] = _opened(
                "data.test_file", data.test_file, equation, data, stack
            )
            require_memory("data.test_file", data.test_file, 24 * len(test) * test.values_each)
        for part in {
            part.name: part for each in self.sets.values() for part in each.parts
        }.values():
            if part.equation != equation:
                raise ValueError(
                    f"{part.name} holds {part.equation}, not {equation}: give files that agree"
                )
            for reading in part.readings:
                log.warning("Read %s", reading)
        for _ in pieces(samples):  # so that a fault is found at once, and by its place in the file
            pass
        self.streams = len(self.sets["train"]) > room
        self.batches = [(equation.grid(samples.parts[0].shape), data.batch_size)]

    def train(self) -> Labels | Streamed:
        return self.sets["train"] if self.streams else self.sets["train"][:]

    def validation(self) -> Labels:
        return self.sets["validation"][:]

    def evaluation(self, split: str, horizons: int = 1) -> list[Labels]:
        if horizons > 1 or split not in self.splits:
            raise ValueError("data.file has only a test and a validation split, at one horizon")
        return [self.sets[split][:]]

    def refined_sample(self) -> None:
        return None
