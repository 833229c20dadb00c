"""The paper's scheme for Burgers, written plainly: FFT transforms and the whole history sum.

The benchmark times the package's solver against it, and the tests compare their results.
"""

import math

import torch


def sine_transform(u):
    """The orthonormal DST-I over the last two axes, by the FFT of the odd extension."""
    for _ in range(2):
        zero = torch.zeros_like(u[..., :1])
        spectrum = torch.fft.rfft(torch.cat([zero, u, zero, -u.flip(-1)], -1))
        u = (-spectrum.imag[..., 1:-1] / math.sqrt(2 * (u.shape[-1] + 1))).mT
    return u


def solve(u0, nu, alpha, s, steps, horizon=0.015, beta=3.0):
    """u0 and nu are (batch, x, y) on a square grid, with walls; alpha and s are (batch,)."""
    n = u0.shape[-1] - 1
    u, nu = u0[:, 1:-1, 1:-1], nu[:, 1:-1, 1:-1]
    line = (2 * n * torch.sin(torch.arange(1, n).to(u) * math.pi / (2 * n))) ** 2
    symbol = (line[:, None] + line) ** s[:, None, None]
    order = alpha.double()[:, None]
    powers = torch.arange(steps + 1).to(order) ** (1 - order)
    powers[:, 0] = 0
    b = powers.diff() / torch.lgamma(2 - order).exp()
    drops, b = (b[:, :-1] - b[:, 1:]).flip(1).to(u), b.to(u)
    tau = (horizon / steps) ** alpha[:, None, None]
    c = nu.amax((1, 2), keepdim=True)
    denominator = b[:, :1, None] + tau * c * symbol

    past = u.new_empty(len(u), steps + 1, u[0].numel())
    past[:, 0] = u.flatten(1)
    for step in range(1, steps + 1):
        weights = torch.cat([b[:, step - 1 : step], drops[:, steps - step :]], 1)
        history = (weights[:, None] @ past[:, :step]).view(u.shape)
        slopes = torch.nn.functional.pad(u, (0, 0, 1, 1)).diff(dim=1) * n
        known = history - tau * beta * u * torch.where(u > 0, slopes[:, :-1], slopes[:, 1:])
        for _ in range(2):
            rest = (nu - c) * sine_transform(symbol * sine_transform(u))
            u = sine_transform(sine_transform(known - tau * rest) / denominator)
        past[:, step] = u.flatten(1)
    return torch.nn.functional.pad(u, (1, 1, 1, 1))
