"""A fit drawn over its data."""

from pathlib import Path

import numpy as np

from frfno.files.storage import atomic
from frfno.inverse.fits import Fit
from frfno.inverse.observations import Observations

_MOST_CURVES = 12


def checked_path(plot: str | Path) -> Path:
    if (path := Path(plot).expanduser()).suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ValueError(f"plot={plot} is not allowed: give a .png, .pdf or .svg file")
    return path


def draw(
    path: Path,
    seen: Observations,
    fitted: np.ndarray,
    fit: Fit,
    fields: dict[str, np.ndarray],
    lengths: tuple[float, ...],
) -> None:
    """The data as dots and the fit as lines, their differences, and each fitted field."""
    from matplotlib.figure import Figure

    figure = Figure((4.4 * (2 + len(fields)), 3.6), layout="constrained")
    over, rest, *others = figure.subplots(1, 2 + len(fields))
    in_time = len(np.unique(seen.time)) > min(2, len(np.unique(seen.position[:, 0])))
    along = seen.time if in_time else seen.position[:, 0]
    fixed = np.c_[
        seen.experiment,
        seen.component,
        seen.position if in_time else np.c_[seen.time, seen.position[:, 1:]],
    ]
    curve = np.unique(fixed, axis=0, return_inverse=True)[1]
    for i in np.unique(np.linspace(0, curve.max(), _MOST_CURVES).round()):
        rows = np.flatnonzero(curve == i)
        rows = rows[along[rows].argsort()]
        (line,) = over.plot(along[rows], fitted[rows], "-" if len(rows) > 1 else "x", linewidth=1)
        over.plot(along[rows], seen.value[rows], ".", color=line.get_color(), markersize=4)
    rest.plot(along, seen.value - fitted, ".", markersize=3, rasterized=True)
    rest.axhline(0, color="grey", linewidth=0.8)
    for axes, title in (over, "data (dots) and fit (lines)"), (rest, "data less fit"):
        axes.set(title=title, xlabel="t" if in_time else "x")
        if in_time and 0 < 30 * along.min() < along.max():
            axes.set_xscale("log")
    for axes, (name, values) in zip(others, fields.items(), strict=True):
        if values.ndim == 1:
            axes.plot(np.linspace(0, lengths[0], len(values)), values)
        else:
            plane = values if values.ndim == 2 else values[..., values.shape[-1] // 2]
            figure.colorbar(
                axes.imshow(plane.T, origin="lower", extent=(0, lengths[0], 0, lengths[1]))
            )
        axes.set(title=f"fitted {name}", xlabel="x", ylabel="y" * (values.ndim > 1))
    figure.suptitle(
        ", ".join(f"{k} = {v:.4g} ± {fit.errors[k]:.2g}" for k, v in fit.values.items()),
        parse_math=False,
    )
    with atomic(path) as temporary:
        figure.savefig(temporary, dpi=110)
