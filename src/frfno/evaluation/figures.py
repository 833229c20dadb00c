"""Figures. They use no pyplot state, so they need no display and leave a user's alone."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter
from torch import Tensor

from frfno.evaluation.metrics import relative_l2
from frfno.evaluation.scoring import Example
from frfno.files.storage import atomic
from frfno.numerics import regions
from frfno.numerics.grids import Grid


@contextmanager
def canvas(
    path: Path, rows: int = 1, columns: int = 1, size: tuple[float, float] = (5.5, 3.8)
) -> Iterator[np.ndarray]:
    """Yield a (rows, columns) array of axes, each of `size` inches, then save the figure."""
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    yield figure.subplots(rows, columns, squeeze=False)
    for axes in figure.axes:
        _plain_ticks(axes.xaxis)
        _plain_ticks(axes.yaxis)
    with atomic(path) as temporary:
        figure.savefig(temporary, dpi=110)


def _plain_ticks(axis: Axis) -> None:
    """On a short log axis, Matplotlib's labels overlap or leave one alone: use 1, 2, 5, 10."""
    if not isinstance(axis.get_major_locator(), LogLocator):
        return
    low, high = sorted(axis.get_view_interval())
    if high < 300 * low:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 60 * low else (1, 3)))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(NullFormatter())


def image(axes: Axes, field: Tensor, grid: Grid, title: str, limit: float | None = None) -> None:
    """One component: a curve in 1-D, a map in 2-D, and the middle slice across z in 3-D."""
    values = field.detach().cpu().numpy()
    outline = None if grid.region is None else regions.level(grid).numpy()
    if grid.ndim == 3:
        middle = grid.shape[2] // 2
        outline = None if outline is None else outline[..., middle]
        values, title = values[..., middle], f"{title}, z = {middle * grid.spacing[2]:.2g}"
    axes.set_title(title, fontsize=10, parse_math=False)
    axes.set_xlabel("x")
    if grid.ndim == 1:
        axes.plot(grid.coordinates()[0], values, "o" if len(values) == 1 else "-")
        return
    signed = limit is not None or values.min() < 0  # panels that share a limit share their colours
    limit = limit or float(np.abs(values).max()) or 1.0
    colours, least = ("RdBu_r", -limit) if signed else ("Reds", 0)
    x, y, *_ = grid.origin or (0, 0)
    extent = (x, x + grid.lengths[0], y, y + grid.lengths[1])
    shown = axes.imshow(values.T, colours, vmin=least, vmax=limit, origin="lower", extent=extent)
    if outline is not None and outline.min() <= 0 < outline.max():
        axes.contour(outline.T - 1e-300, [0], colors="k", linewidths=0.8, extent=extent)
    axes.set_ylabel("y")
    axes.figure.colorbar(shown, ax=axes, shrink=0.8)


def section(axes: Axes, fields: Mapping[str, Tensor], grid: Grid) -> None:
    """Each field along x, through the middle of the other axes."""
    for i, (name, field) in enumerate(fields.items()):
        while field.ndim > 1:
            field = field[..., field.shape[-1] // 2]
        axes.plot(grid.coordinates()[0].flatten(), field.cpu(), "--" if i else "k-", label=name)
    axes.set_title("cross-section", fontsize=10)
    axes.set_xlabel("x")
    if len(fields) > 3:  # so long a legend would hide the lines
        axes.legend(fontsize=8, loc="upper left", bbox_to_anchor=(1, 1))
    else:
        axes.legend(fontsize=8)


def comparison(path: Path, example: Example) -> None:
    """Truth, prediction, error and a cross-section, in one row per component."""
    problem, grid = example.problem, example.problem.grid
    with canvas(path, problem.equation.outputs, 4, (3.3, 2.9)) as rows:
        for i, (axes, truth) in enumerate(zip(rows, example.truth[0], strict=True)):
            prediction, limit = example.prediction[0, i], float(truth.abs().max())
            image(axes[0], truth, grid, "truth" if len(rows) == 1 else f"truth [{i}]", limit)
            image(axes[1], prediction, grid, "prediction", limit)
            image(axes[2], prediction - truth, grid, "error")
            section(axes[3], {"truth": truth, "prediction": prediction}, grid)
        error = 100 * float(relative_l2(example.prediction, example.truth))
        orders = f"α = {float(problem.alpha):.2f}, s = {float(problem.s):.2f}, "
        rows[0, 0].figure.suptitle(
            f"The median case on {' × '.join(map(str, grid.shape))} nodes: "
            f"{orders * problem.equation.known}error {error:.2f} %"
        )


def fields(path: Path, named: Mapping[str, Tensor], grid: Grid) -> None:
    """Fields of shape (component, *nodes), side by side."""
    components = max(map(len, named.values()))
    with canvas(path, components, len(named), (3.6, 3.0)) as rows:
        for column, (name, field) in zip(rows.T, named.items(), strict=True):
            for i, (axes, component) in enumerate(zip(column, field, strict=False)):
                image(axes, component, grid, name if components == 1 else f"{name} [{i}]")


def histories(path: Path, times: Sequence[float], u: np.ndarray, names: Sequence[str]) -> None:
    """The components of an ODE's solution, (time, component), over time."""
    with canvas(path) as ((axes,),):
        for i, values in enumerate(u.T):
            axes.plot(
                times,
                values,
                "." if len(times) < 10 else "-",
                label=names[i] if names else f"u[{i}]",
            )
        axes.set_xlabel("t")
        axes.legend()


def phase(path: Path, records: Mapping[str, Mapping[str, Any]], modes: int | None) -> None:
    """The radial phase error on each record's finest grid, with K marked."""
    with canvas(path) as ((axes,),):
        for name, record in records.items():
            curve = max(record["phase_error_by_wavenumber"].values(), key=len)
            axes.plot(range(1, len(curve) + 1), curve, label=name)
        if modes is not None:
            axes.axvline(modes, color="grey", linestyle=":", label=f"K = {modes}")
        axes.set(xlabel="wavenumber |k|", ylabel="phase error (rad)")
        axes.legend()


def learning_curves(path: Path, curves: Mapping[str, Sequence[Sequence[float]]]) -> None:
    """One panel for each list of (step, value)."""
    with canvas(path, 1, len(curves), (4.5, 3.4)) as (row,):
        for axes, (name, points) in zip(row, curves.items(), strict=True):
            if points:
                axes.semilogy(*zip(*points, strict=True), marker="." if len(points) < 40 else None)
            axes.set(xlabel="step", ylabel=name)
