"""What the residuals say of the noise: its correlation, and any pattern that is not noise at all.

Noise is modelled as autoregressive along time and along each axis. Its correlation is estimated by
restricted maximum likelihood on the linearised fit, which allows for what the fit has absorbed.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from frfno.inverse.observations import Observations
from frfno.numerics.grids import Grid

_CORRELATIONS = np.tanh(np.linspace(0, 3.2, 17))  # those that are tried, up to 0.997
_EVIDENT = 2.3  # standard deviations, by which neighbours must agree before any is assumed
_FALSE_ALARMS = 0.003  # the share of right models whose residuals are called a pattern
_MOST = 20_000  # observations that the test for a pattern reads


def predecessors(seen: Observations) -> list[np.ndarray]:
    """Along time and along each axis, the observation before each one, or -1."""
    keys = np.c_[seen.experiment, seen.component, seen.time, seen.position]
    found: list[tuple[list[int], np.ndarray]] = []
    spatial = list(range(3, keys.shape[1]))
    for moving in [2], *([column] for column in spatial), spatial:
        if moving is spatial and any(own != [2] for own, _ in found):
            break  # only scattered sensors are taken in the order of their positions
        fixed = np.delete(keys, moving, 1)
        order = np.lexsort([*keys[:, moving].T[::-1], *fixed.T])
        same, before = (np.diff(fixed[order], axis=0) == 0).all(1), np.full(len(seen), -1)
        before[order[1:][same]] = order[:-1][same]
        found += [(moving, before)] * bool(same.mean() > 0.4 if len(same) else False)
    return [before for _, before in found]


def _whitening(before: np.ndarray, rho: float) -> Any:
    from scipy import sparse

    rows = np.flatnonzero(before >= 0)
    scale = np.where(before >= 0, (1 - rho**2) ** -0.5, 1.0)
    lagged = sparse.csr_array((-rho * scale[rows], (rows, before[rows])), (len(before),) * 2)
    return sparse.diags_array(scale) + lagged


@dataclass(frozen=True)
class _Model:
    """Noise with a correlation along each direction, on a linearised fit."""

    rhos: tuple[float, ...]
    factors: list[Any]
    columns: np.ndarray  # orthonormal, after whitening
    residual: np.ndarray  # whitened, and fitted again
    variance: float
    likelihood: float

    @classmethod
    def of(
        cls,
        chains: Sequence[np.ndarray],
        rhos: tuple[float, ...],
        design: np.ndarray,
        residual: np.ndarray,
    ) -> "_Model":
        factors = [_whitening(before, rho) for before, rho in zip(chains, rhos, strict=True) if rho]
        both = np.c_[design, residual]
        for factor in factors:
            both = factor @ both
        columns, triangle = np.linalg.qr(both[:, :-1])
        left, freedom = (
            both[:, -1] - columns @ (columns.T @ both[:, -1]),
            len(both) - design.shape[1],
        )
        variance = float(left @ left) / freedom + 1e-300
        volume = (
            sum(np.log(f.diagonal()).sum() for f in factors)
            - np.log(np.abs(triangle.diagonal())).sum()
        )
        return cls(rhos, factors, columns, left, variance, volume - freedom / 2 * np.log(variance))

    def variances(self, pull: np.ndarray) -> np.ndarray:
        """Of the numbers that each observation moves by `pull`."""
        from scipy.sparse.linalg import splu

        spread = pull.T.copy()
        for factor in self.factors:
            spread = splu(factor.T.tocsc()).solve(spread)
        return self.variance * np.square(spread).sum(0)


def _basis(columns: np.ndarray) -> np.ndarray:
    left, sizes, _ = np.linalg.svd(
        columns / (np.linalg.norm(columns, axis=0) + 1e-300), full_matrices=False
    )
    return left[:, sizes > 1e-6]


def _models(chains: Sequence[np.ndarray], design: np.ndarray, residual: np.ndarray) -> list[_Model]:
    """The likeliest, with the others that differ from it along its most correlated direction."""
    best = _Model.of(chains, (0.0,) * len(chains), design, residual)
    family, waiting = [best], set(range(len(chains)))

    def evidence(k: int) -> float:
        rows = chains[k] >= 0
        products = best.residual[rows] * best.residual[chains[k][rows]]
        return float(products.sum() / (np.linalg.norm(products) + 1e-300))

    while waiting and evidence(k := max(waiting, key=evidence)) > _EVIDENT:
        waiting.remove(k)
        tried = [(*best.rhos[:k], rho, *best.rhos[k + 1 :]) for rho in _CORRELATIONS.tolist()]
        family = [_Model.of(chains, rhos, design, residual) for rhos in tried]
        best = max(family, key=lambda model: model.likelihood)
    return family


def correlated(
    seen: Observations, jacobian: np.ndarray, residual: np.ndarray, pull: np.ndarray
) -> tuple[np.ndarray, float]:
    """The numbers' variances under correlated noise, or zeros; and the strongest correlation."""
    design = _basis(jacobian)
    family = (
        _models(predecessors(seen), design, residual) if len(seen) > design.shape[1] + 5 else []
    )
    if len(family) < 2:
        return np.zeros(len(pull)), 0.0
    likelihoods = np.array([model.likelihood for model in family])
    weights = np.exp(likelihoods - likelihoods.max())
    kept = [(w, model) for w, model in zip(weights, family, strict=True) if w > 1e-3]
    variances = np.average([model.variances(pull) for _, model in kept], 0, [w for w, _ in kept])
    return variances, max(family[int(likelihoods.argmax())].rhos)


def has_pattern(
    seen: Observations, jacobian: np.ndarray, residual: np.ndarray, fitted: np.ndarray
) -> bool:
    """Whether smooth functions of time, place and the fit explain more than they would of noise."""
    from scipy import stats

    if len(seen) > _MOST:
        rows = np.sort(np.random.RandomState(0).choice(len(seen), _MOST, replace=False))
        seen, jacobian, residual, fitted = seen[rows], jacobian[rows], residual[rows], fitted[rows]
    ranks = [
        np.unique(column, return_inverse=True)[1] for column in np.c_[seen.time, seen.position].T
    ]
    angles = [np.pi * (rank + 0.5) / (rank.max() + 1) for rank in ranks if rank.any()]
    design, wider = _basis(jacobian), None
    for degree in range(1, 4 if len(angles) > 1 else 6):
        waves = [
            k for k in itertools.product(range(degree + 1), repeat=len(angles)) if sum(k) <= degree
        ]
        if design.shape[1] + 2 * len(waves) > len(seen) / 3:
            break
        smooth = np.array(
            [
                np.prod(
                    [np.ones(len(seen)), *(np.cos(n * a) for n, a in zip(k, angles, strict=True))],
                    0,
                )
                for k in waves
            ]
        ).T
        wider = _basis(np.c_[design, smooth, smooth * fitted[:, None]])
    if wider is None or (more := wider.shape[1] - design.shape[1]) < 1:
        return False
    chains = predecessors(seen)
    family = _models(chains, wider, residual)
    likelihoods, chances = np.array([model.likelihood for model in family]), []
    weights = np.exp(likelihoods - likelihoods.max())
    for full in (model for model, weight in zip(family, weights, strict=True) if weight > 1e-3):
        plain = _Model.of(chains, full.rhos, design, residual)
        gain = plain.residual @ plain.residual - full.residual @ full.residual
        # The second test is weaker, but holds for noise whose size varies.
        further = _basis(full.columns - plain.columns @ (plain.columns.T @ full.columns))[:, :more]
        robust = np.square(_basis(further * plain.residual[:, None]).sum(0)).sum()
        chance = stats.f.sf(gain / more / full.variance, more, len(seen) - wider.shape[1])
        chances.append(max(chance, stats.chi2.sf(robust, more) / 30))
    return bool(np.average(chances, weights=weights[weights > 1e-3]) < _FALSE_ALARMS)


def evident_noise(grid: Grid, u0: Tensor) -> float:
    """The deviation of white noise on a field, or zero if there is no sign of any.

    Its differences of high order are as large at most nodes, and grow with the order as noise does.
    """
    values, found = grid.interior(u0).detach().cpu().numpy(), []
    inside = grid.interior(grid.confined(u0.new_ones(grid.shape))).cpu().numpy() > 0
    if min(values.shape[2:]) < 14:
        return 0.0
    for order, gain in (2, 6), (4, 70), (6, 924):
        differences = np.diff(np.where(inside, values, np.nan), order, -1)
        found.append(np.nanmedian(np.abs(differences)) / 0.6745 / gain**0.5)
    white = found[2] > 0.7 * found[1] and found[2] > 0.2 * found[0]
    return float(found[1]) if white and found[1] > 1e-4 * np.abs(values).max() else 0.0
