"""What `solve`, `predict` and `identify` share: reading inputs, and streaming results out."""

import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from frfno.cli.options import REQUIRED, Option, flag
from frfno.equations import Equation
from frfno.equations.problem import Fields, Problem
from frfno.files.containers import StoredArray
from frfno.files.queries import Layout, Queries, open_array
from frfno.files.writers import Stream, joined_along_second_axis, require_writable, write_arrays
from frfno.solver.report import UnstableError


def device(name: str) -> torch.device:
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    index = name.removeprefix("cuda").removeprefix(":") or "0"
    if name != "cpu" and not (index.isdigit() and int(index) < torch.cuda.device_count()):
        raise ValueError(f"give auto, cpu, or cuda:N for one of {torch.cuda.device_count()} GPU(s)")
    return torch.device(name)


def inputs(**helps: str) -> dict[str, Option]:
    """The options for these inputs, and for choosing each within a container."""
    options = {name: Option(text, REQUIRED) for name, text in helps.items()}
    return options | {f"{name}_key": Option(f"the array to take as {name}") for name in helps}


FIELDS = inputs(u0="a file with one initial field or a batch", nu="a number, or a file")
ORDERS = inputs(alpha="a number, or a file with one per sample", s="likewise")
LAYOUT = {
    "transpose": Option("the arrays' first spatial axis, or a table's rows, is y", False, flag),
    "interior": Option("the arrays leave out the zero walls", False, flag),
    "header": Option("in a table of whole numbers, is 0,1,2,… a label?", None, flag),
    "device": Option("auto, cpu or cuda:N", device("auto"), device),
    "plugin": Option("a Python file that defines your own equation"),
}
OUTPUTS = {
    "out": Option("the result: .npy, .npz, .mat, .h5, .csv, .tsv or .txt", REQUIRED),
    "plot": Option("draw the first sample: a .png, .pdf or .svg file, or true for beside out"),
}
_INPUTS = ("u0", "nu", "alpha", "s", "observed", "mask")


@contextmanager
def open_queries(equation: Equation, values: Mapping[str, Any]) -> Iterator[Queries]:
    layout = Layout(values["transpose"], values["interior"], values["header"])
    with ExitStack() as stack:
        arrays = {name: StoredArray.of(name, np.array(1.0)) for name in ("alpha", "s")}
        for name in _INPUTS:
            if values.get(name) is not None:
                ndim = 0 if name in ("alpha", "s") else equation.ndim
                key = values[f"{name}_key"]
                arrays[name] = open_array(name, values[name], key, ndim, layout, stack)
        yield Queries(equation, arrays, layout)


def output_path(key: str, target: str, values: Mapping[str, Any]) -> Path:
    """The path for `key`, unless it is one of the inputs under any name."""
    path = Path(target).expanduser()
    for name in (*_INPUTS, "checkpoint", "plugin"):
        source = Path(values.get(name) or "").expanduser()
        if path.is_file() and source.is_file() and path.samefile(source):
            raise ValueError(
                f"{key}={target} would overwrite the input {name}: choose another file"
            )
    return path


def stream(
    queries: Queries,
    values: Mapping[str, Any],
    compute: Callable[[Problem], Fields],
    times: Sequence[float] | None = None,
) -> None:
    """Check every sample, then compute a chunk at a time into `out`, and draw the first.

    With `times`, the results have a first axis for them, as has the file.
    """
    out, picture = output_path("out", values["out"], values), _picture(values)
    shape = queries.shape if times is None else (len(times), *queries.shape)
    require_writable(out, shape)
    for rows in queries.chunks():
        dtype = queries.problem(rows).u0.numpy().dtype
    started = time.perf_counter()
    drawn: dict[str, torch.Tensor] = {}

    def pieces() -> Iterator[np.ndarray]:
        columns = *Progress.get_default_columns(), MofNCompleteColumn()
        with Progress(*columns, console=Console(stderr=True), disable=queries.count == 1) as bar:
            task = bar.add_task("samples", total=queries.count)
            for rows in queries.chunks():
                problem = queries.problem(rows)
                try:
                    u = compute(problem.to(values["device"]))
                except UnstableError as error:
                    raise UnstableError(error.reason, rows.start + error.sample) from None
                if rows.start == 0:
                    last = u[0] if times is None else u[-1, 0]
                    first = problem.u0[0], problem.nu[0].expand_as(last), last
                    drawn.update(zip(("u0", "nu", "u"), first, strict=True))
                yield (
                    queries.as_given(u)
                    if times is None
                    else np.stack(list(map(queries.as_given, u)))
                )
                bar.advance(task, len(problem))

    with warnings.catch_warnings(record=True) as caught:
        if times is None:
            write_arrays(out, {"u": Stream(shape, dtype, pieces())})
        else:
            by_time = Stream(shape, dtype, joined_along_second_axis(pieces()))
            write_arrays(out, {"u": by_time, "t": Stream.of(np.array(times))})
    # Each chunk warns anew; one warning per quantity is enough.
    for warning in {str(w.message).partition(" is ")[0]: w for w in reversed(caught)}.values():
        warnings.warn(warning.message, stacklevel=1)
    seconds = time.perf_counter() - started
    print(f"{queries.count} field(s) in {seconds:.2f} s: {out} holds u of shape {shape}")
    if picture is not None:
        from frfno.evaluation import figures

        figures.fields(picture, drawn, queries.equation.grid(drawn["u"].shape[1:]))
        print(f"The picture is {picture}")


def _picture(values: Mapping[str, Any]) -> Path | None:
    target = values["plot"]
    if target is None or target.lower() == "false":
        return None
    if target.lower() == "true":
        target = str(Path(values["out"]).with_suffix(".png"))
    if Path(target).suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ValueError(f"plot={target} is not allowed: give true, or a .png, .pdf or .svg file")
    return output_path("plot", target, values)
