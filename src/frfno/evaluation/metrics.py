"""Measures of the difference between predicted and true fields."""

import numpy as np
import torch
from jaxtyping import Float
from numpy.typing import ArrayLike
from torch import Tensor

from frfno.equations.problem import Fields
from frfno.numerics.grids import Grid


def relative_l2(prediction: Fields, truth: Fields) -> Float[Tensor, "batch"]:
    """‖prediction - truth‖ / ‖truth‖ over all stored nodes, averaged over components."""
    error, size = (u.flatten(2).norm(dim=2) for u in (prediction - truth, truth))
    return (error / size).mean(1)


def cross_correlation(prediction: Fields, truth: Fields) -> Float[Tensor, "batch"]:
    """The normalised cross-correlation at zero lag: 1 for fields of the same pattern."""
    a, b = (u.flatten(2) - u.flatten(2).mean(2, keepdim=True) for u in (prediction, truth))
    return torch.cosine_similarity(a, b, dim=2).mean(1)


def phase_error(prediction: Fields, truth: Fields, grid: Grid) -> Float[Tensor, "wavenumber"]:
    """The mean |difference of FFT phases| in radians, in the shells |k| = 1, 2, … to Nyquist."""
    a, b = (torch.fft.fftn(u, dim=grid.dims) for u in (prediction, truth))
    angle = (a * b.conj()).angle().abs().mean((0, 1)).flatten().cpu()
    k = torch.stack(torch.meshgrid(*(torch.fft.fftfreq(n) * n for n in grid.shape), indexing="ij"))
    shell = k.norm(dim=0).round().long().flatten()
    return (torch.bincount(shell, angle) / torch.bincount(shell))[1 : min(grid.shape) // 2 + 1]


def bootstrap_interval(values: ArrayLike) -> list[float]:
    """The 95 % percentile interval of the mean, from 2,000 seeded resamples."""
    from scipy import stats  # slow to import, and `frfno predict` does not need it

    sample = np.asarray(values, np.float64)
    if len(sample) < 2 or np.ptp(sample) == 0:
        return [float(sample[0])] * 2
    result = stats.bootstrap((sample,), np.mean, n_resamples=2000, method="percentile", rng=0)
    return [float(end) for end in result.confidence_interval]
