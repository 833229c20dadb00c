"""Labelled samples moved by the symmetries of their equation."""

from collections.abc import Sequence
from dataclasses import replace

import torch

from frfno.data.labels import Labels
from frfno.equations import Symmetry
from frfno.equations.problem import Fields


def transformed(labels: Labels, symmetry: Symmetry, cells: Sequence[int] = ()) -> Labels:
    """The image of labelled samples under a symmetry, which shifts them by `cells`."""
    problem, grid = labels.problem, labels.problem.grid

    def moved(u: Fields) -> Fields:
        for axis in symmetry.mirror:
            u = grid.mirror(u, axis)
        for axis, count in zip(symmetry.shift, cells, strict=True):
            u = u.roll(count, grid.dims[axis])
        return u

    def image(u: Fields) -> Fields:
        parts = moved(u).unbind(-grid.ndim - 1)
        signs = symmetry.signs * (len(parts) // len(symmetry.signs))
        return torch.stack([p * sign for p, sign in zip(parts, signs, strict=True)], -grid.ndim - 1)

    problem = replace(problem, u0=image(problem.u0), nu=moved(problem.nu))
    history = None if labels.history is None else image(labels.history)
    bases = None if labels.bases is None else image(labels.bases)
    return replace(labels, problem=problem, u=image(labels.u), history=history, bases=bases)
