"""The error that a model made on training samples like a query.

Each statistic of a query may be within its range while together they are hard. A quadratic in
them, fitted to the logarithm of the training errors, tells such corners.
"""

import torch
from jaxtyping import Float
from torch import Tensor

from frfno.surrogate.statistics import Statistics

Calibration = dict[str, list[float]]
_LINEAR = "alpha", "s", "dip", "nu_spread", "nu_extreme", "nu_rough"
_LOGARITHMIC = "z", "c", "c_peak", "growth", "rough", "unseen", "unseen_inside", "nu_ratio"
_RIDGE = 0.3


def _features(found: Statistics) -> Float[Tensor, "batch feature"]:
    linear, others = (torch.stack([found[k] for k in keys], 1) for keys in (_LINEAR, _LOGARITHMIC))
    return torch.cat([linear, (others + 0.02).log()], 1).double()


def _terms(features: Tensor, low: Tensor, high: Tensor) -> Float[Tensor, "batch term"]:
    """Held at the ends of the trained range, beyond which a quadratic means nothing."""
    x = (2 * features.clamp(low, high) - low - high) / (high - low + 1e-3)
    x = torch.nn.functional.pad(x, (0, 1), value=1.0)
    return (x[:, :, None] * x[:, None]).flatten(1)


def calibrated(found: Statistics, errors: Float[Tensor, "batch"]) -> Calibration:
    features = _features(found)
    low, high = features.aminmax(dim=0)
    terms = _terms(features, low, high)
    gram = terms.T @ terms + _RIDGE * torch.eye(terms.shape[1])
    weights = torch.linalg.solve(gram, terms.T @ (errors.double() + 1e-3).log())
    return {"low": low.tolist(), "high": high.tolist(), "weights": weights.tolist()}


def expected_error(calibration: Calibration, found: Statistics) -> Float[Tensor, "batch"]:
    features = _features(found)
    low, high, weights = (features.new_tensor(calibration[k]) for k in ("low", "high", "weights"))
    return (_terms(features, low, high) @ weights).exp() - 1e-3
