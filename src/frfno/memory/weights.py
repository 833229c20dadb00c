"""Discretisations of the Caputo derivative on uniform steps.

Both have the form  D^α u(tₙ) ≈ Σⱼ aⱼ (uⁿ⁻ʲ - uⁿ⁻ʲ⁻¹) / κ  with a₀ = 1. Working on increments
keeps a constant exact whatever the rounding of the weights. The weights cancel badly in
float32, so they are formed in float64.
"""

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import pad

Orders = Float[Tensor, "batch"]
Weights = Float[Tensor, "batch steps"]


def caputo_weights(alpha: Orders, steps: int) -> Weights:
    """The L1 weights (j+1)^(1-α) - j^(1-α), without their factor 1/Γ(2-α)."""
    power = 1 - alpha.double()[:, None]
    j = torch.arange(1, steps, dtype=torch.float64, device=alpha.device)
    return pad(j**power * torch.expm1(power * torch.log1p(1 / j)), (1, 0), value=1.0)


def l1_scale(alpha: Orders, step: float) -> Orders:
    """κ = τ^α Γ(2-α) of the L1 scheme."""
    return step ** alpha.double() * torch.lgamma(2 - alpha.double()).exp()


def bdf2_weights(alpha: Orders, steps: int) -> Weights:
    """The second-order convolution quadrature: the series of (1-ζ)^(α-1) (1-ζ/3)^α."""
    order = alpha.double()[:, None]
    j = torch.arange(1, steps, dtype=torch.float64, device=alpha.device)
    slow = pad(((j - order) / j).cumprod(1), (1, 0), value=1.0)
    fast = ((j - 1 - order) / (3 * j))[:, :32].cumprod(1)  # 3⁻³² is below rounding
    weights = slow.clone()
    for lag in range(1, fast.shape[1] + 1):
        weights[:, lag:].addcmul_(fast[:, lag - 1 : lag], slow[:, :-lag])
    return weights


def bdf2_scale(alpha: Orders, step: float) -> Orders:
    """κ = (2τ/3)^α of the second-order convolution quadrature."""
    return (2 * step / 3) ** alpha.double()
