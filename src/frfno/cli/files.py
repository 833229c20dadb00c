"""What `solve`, `predict` and `identify` share: reading inputs, and streaming results out."""

import re
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
import yaml
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from frfno.cli import structured
from frfno.cli.options import REQUIRED, Option, flag, grid, reals
from frfno.equations import Equation
from frfno.equations.arguments import make_problem
from frfno.equations.problem import Fields, Problem
from frfno.files import regions
from frfno.files.binary.containers import StoredArray
from frfno.files.queries import Layout, Queries, open_array
from frfno.files.results import Chunk, result_shape, write_results
from frfno.files.text.cells import number
from frfno.files.writers import require_writable
from frfno.labelled.description import SPACE, parsed_axes
from frfno.labelled.records import record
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
    return options | selectors(*helps)


def selectors(*names: str) -> dict[str, Option]:
    options = {f"{name}_key": Option(f"the array to take as {name}") for name in names}
    fields = [name for name in names if name not in ("alpha", "s")]
    return options | {
        _axes_key(name): Option(f"what each axis of {name} is, as in x,y,batch") for name in fields
    }


def _axes_key(name: str) -> str:
    return "axes" if name == "u0" else f"{name}_axes"


def equation_parameters(arguments: Sequence[str]) -> dict[str, Any]:
    """Those that arguments such as equation.horizon=0.06 set."""
    parameters = {}
    for key, _, text in (argument.partition("=") for argument in arguments):
        if structured.is_structured(key):
            parameters[key.partition(".")[2]] = structured.parsed(text)
            continue
        value = (
            None if "," in text or text.isdigit() else number(text)
        )  # YAML takes 1e-2 for a word
        try:
            parameters[key.partition(".")[2]] = (
                _numbers(yaml.safe_load(text)) if value is None else value
            )
        except yaml.YAMLError:
            raise ValueError(
                f"{key}={text} is not allowed: give a number, a word or [a,list]"
            ) from None
    return structured.nested(parameters)


def _numbers(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(_numbers, value))
    return value if not isinstance(value, str) or number(value) is None else number(value)


def chosen_equation(values: Mapping[str, Any], parameters: Mapping[str, Any]) -> Equation:
    """That of `solve` or `identify`, which also take its origin as a key of their own."""
    moved = {} if values["origin"] is None else {"origin": values["origin"]}
    if moved and "origin" in parameters:
        raise ValueError("origin and equation.origin were both given: leave one out")
    return regions.equation(values["equation"], **parameters, **moved)


def optional_for_odes(options: Mapping[str, Option], arguments: Sequence[str]) -> dict[str, Option]:
    """The options, of which an ODE needs neither nu nor s, and a `time_order` perhaps no alpha."""
    given = [argument.lstrip("+") for argument in arguments]
    idle = ["nu", "s"] * ("equation.ndim=0" in given)
    idle += ["alpha"] * any(argument.startswith("equation.time_order") for argument in given)
    return {k: replace(v, default=None) if k in idle else v for k, v in options.items()}


def is_parameter(key: str) -> bool:
    return key.startswith("equation.")


FIELDS = inputs(
    u0="a file with one initial field or a batch, or a formula", nu="a number, a file or a formula"
)
GRID = {
    "nodes": Option("the grid of a u0 that is a formula, as in 129, [129,65] or auto", None, grid),
    "origin": Option("the corner of the box, as in [-1,-1]", None, reals),
    "check_grid": Option("estimate the error in space", True, flag),
}
ORDERS = inputs(alpha="a number, or a file with one per sample", s="likewise")
LAYOUT = {
    "transpose": Option("the arrays' first spatial axis, or a table's rows, is y", False, flag),
    "interior": Option("the arrays leave out the zero walls", False, flag),
    "header": Option("in a table of whole numbers, is 0,1,2,… a label?", None, flag),
    "resample": Option("interpolate fields that are not on our nodes, and back", None, flag),
    "device": Option("auto, cpu or cuda:N", device("auto"), device),
    "plugin": Option("a Python file that defines your own equation"),
}
OUTPUTS = {
    "out": Option("the result: .npy, .npz, .mat, .h5, .nc, .pt, .vti, .csv or .txt", REQUIRED),
    "plot": Option("draw the first sample: a .png, .pdf or .svg file, or true for beside out"),
}
_INPUTS = ("u0", "nu", "alpha", "s", "observed", "mask", "extra")


def is_formula(name: str, values: Mapping[str, Any]) -> bool:
    """What is no file, and does not look like the name of one. u0 needs a grid for that."""
    text = values.get(name)
    if (
        text is None
        or (len(text) < 256 and Path(text).expanduser().exists())
        or re.search(r"\.[A-Za-z]\w*$", text)
    ):
        return False
    if name == "u0":
        return (
            values["nodes"] is not None
            or number(text) is not None
            or not re.fullmatch(r"[\w/~.-]+", text)
        )
    return (
        number(text) is None
        and text.lower() not in ("nan", "inf")
        and not (re.fullmatch(r"[\w/~.-]+", text) and len(text) > 2 and "/" not in text)
    )


def one_field(name: str, values: Mapping[str, Any], equation: Equation) -> Any:
    """What was given for an input that all samples share: a number, a formula, or a file."""
    if (text := values.get(name)) is None:
        return None
    if not (
        re.search(r"\.[A-Za-z]\w*$", text)
        or (len(text) < 256 and Path(text).expanduser().is_file())
    ):
        return structured.parsed(text)
    layout = Layout(values["transpose"], header=values["header"])
    with ExitStack() as stack:
        field = open_array(name, text, None, equation.ndim, layout, stack).read()
    axes = list(range(-equation.ndim, 0))
    field = (
        np.moveaxis(field, axes, axes[::-1])
        if layout.transpose and field.ndim >= len(axes)
        else field
    )
    walls = [(a.trimmed * values["interior"],) * 2 for a in equation.grid(8).axes[: equation.ndim]]
    return (
        np.pad(field, [(0, 0)] * (field.ndim - len(walls)) + walls, "edge")
        if values["interior"]
        else field
    )


def formulas(values: Mapping[str, Any]) -> dict[str, Any]:
    return {k: structured.parsed(values[k]) for k in ("u0", "nu") if is_formula(k, values)}


@contextmanager
def open_queries(equation: Equation, values: Mapping[str, Any]) -> Iterator[Queries]:
    keys = {name: _axes_key(name) for name in _INPUTS}
    axes = {name: parsed_axes(key, values[key]) for name, key in keys.items() if values.get(key)}
    transpose, interior, header = (values[key] for key in ("transpose", "interior", "header"))
    layout = Layout(transpose, interior, header, values["resample"], axes)
    with ExitStack() as stack:
        arrays = {name: StoredArray.of(name, np.array(1.0)) for name in ("nu", "alpha", "s")}
        written = formulas(values)
        if "u0" in written:
            u0 = (
                make_problem(equation, written.pop("u0"), 1.0, 1.0, 1.0, nodes=values["nodes"])[0]
                .u0[0]
                .squeeze(0)
            )
            arrays["u0"], axes["u0"] = (
                StoredArray.of("u0", u0.numpy()),
                ("component", *SPACE[: equation.ndim])[-u0.ndim :],
            )
        elif values.get("nodes") is not None and "outside" not in values:
            raise ValueError("nodes has no effect, as the file of u0 gives the grid: leave it out")
        for name in _INPUTS:
            if values.get(name) is not None and not (
                name in written or (name == "u0" and name in arrays)
            ):
                ndim = 0 if name in ("alpha", "s") else equation.ndim
                key = values[f"{name}_key"]
                arrays[name] = open_array(name, values[name], key, ndim, layout, stack)
        queries = Queries(
            equation, arrays, layout, written.get("nu"), values.get("forcing") is not None
        )
        for reading in queries.readings.values():
            print(f"Read {reading}")
        yield queries


def output_path(key: str, target: str, values: Mapping[str, Any]) -> Path:
    """The path for `key`, unless it is one of the inputs under any name."""
    path = Path(target).expanduser()
    for name in (*_INPUTS, "checkpoint", "plugin", "forcing", "rate0"):
        source = Path(str(values.get(name) or "")).expanduser()
        if path.is_file() and len(source.name) < 256 and source.is_file() and path.samefile(source):
            raise ValueError(
                f"{key}={target} would overwrite the input {name}: choose another file"
            )
    return path


def stream(
    queries: Queries,
    values: Mapping[str, Any],
    compute: Callable[[Problem], Fields],
    times: Sequence[float] | None = None,
    how: Mapping[str, Any] | None = None,
) -> None:
    """Check every sample, then compute a chunk at a time into `out`, and draw the first.

    With `times`, the results have a first axis for them, as has the file. Containers record `how`.
    """
    out, picture = output_path("out", values["out"], values), picture_path(values)
    shape = result_shape(queries, times)
    require_writable(out, shape)
    with warnings.catch_warnings(action="ignore"):  # they come again below
        for rows in queries.chunks():
            last = queries.problem(rows)
    orders = {name: queries.arrays[name].read() for name in ("alpha", "s")}
    about = record(last, **orders, **(how or {}))
    started = time.perf_counter()
    drawn: dict[str, torch.Tensor] = {}

    def chunks() -> Iterator[Chunk]:
        columns = *Progress.get_default_columns(), MofNCompleteColumn()
        with Progress(*columns, console=Console(stderr=True), disable=queries.count == 1) as bar:
            task = bar.add_task("samples", total=queries.count)
            for rows in queries.chunks():
                problem = queries.problem(rows)
                try:
                    u = compute(problem.to(values["device"]))
                except UnstableError as error:
                    raise UnstableError(error.reason, rows.start + error.sample) from None
                u = u.reshape(-1, len(problem), queries.equation.outputs, *problem.grid.shape)
                if rows.start == 0:
                    first = problem.u0[0], problem.nu[0].expand_as(problem.u0[0]), u[-1, 0]
                    drawn.update(zip(("u0", "nu", "u"), first, strict=True))
                yield u
                bar.advance(task, len(problem))

    with warnings.catch_warnings(record=True) as caught:
        write_results(out, queries, chunks(), last.u0.numpy().dtype, times, about)
    # Each chunk warns anew; one warning per quantity is enough.
    for warning in {str(w.message).partition(" is ")[0]: w for w in reversed(caught)}.values():
        warnings.warn(warning.message, stacklevel=1)
    seconds = time.perf_counter() - started
    print(f"{queries.count} field(s) in {seconds:.2f} s: {out} holds u of shape {shape}")
    if picture is not None:
        from frfno.evaluation import figures

        figures.fields(picture, drawn, queries.equation.grid(drawn["u"].shape[1:]))
        print(f"The picture is {picture}")


def picture_path(values: Mapping[str, Any]) -> Path | None:
    target = values["plot"]
    if target is None or target.lower() == "false":
        return None
    if target.lower() == "true":
        target = str(Path(values["out"]).with_suffix(".png"))
    if Path(target).suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ValueError(f"plot={target} is not allowed: give true, or a .png, .pdf or .svg file")
    return output_path("plot", target, values)
