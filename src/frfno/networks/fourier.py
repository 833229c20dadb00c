"""The discrete Fourier transform over chosen modes only, as real matrix products.

It equals `rfftn` and `irfftn` with the other modes at zero. Being real, it needs no complex
parameters and gives the same answer on every device, Hermitian spectrum or not.
"""

import math
from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor

from frfno.networks.layers import Hidden
from frfno.runtime.precision import constant, is_transformed

Modes = Float[Tensor, "modes 2 batch channel"]  # real and imaginary parts


@dataclass(frozen=True)
class Fourier:
    """One pair of matrices per axis of a `Hidden` tensor. The first axis is the halved one."""

    analysis: tuple[Tensor, ...]
    synthesis: tuple[Tensor, ...]

    @property
    def target(self) -> tuple[int, ...]:
        """The nodes per axis that the inverse writes."""
        return len(self.synthesis[0]), *(len(matrix) // 2 for matrix in self.synthesis[1:])

    def forward(self, h: Hidden) -> Modes:
        x, modes = h, 1
        for matrix in self.analysis:
            x = _multiply(matrix, x, modes)
            modes *= len(matrix) // 2
        return x.view(modes, 2, *h.shape[-2:])

    def add_inverse(self, spectrum: Modes, onto: Hidden) -> Hidden:
        """`onto` plus the inverse transform. `onto` may be overwritten."""
        outer, *inner = self.synthesis
        x, modes = spectrum, len(spectrum)
        for matrix in reversed(inner):
            modes //= matrix.shape[1] // 2
            x = _multiply(matrix, x, modes)
        x = x.reshape(outer.shape[1], -1)
        if onto.requires_grad or x.requires_grad or is_transformed():  # these would copy the view
            return torch.addmm(onto.view(len(outer), -1), outer, x).view(onto.shape)
        onto.view(len(outer), -1).addmm_(outer, x)
        return onto

    def adjoint(self) -> "Fourier":
        """The transposed pair, which carries gradients backwards."""
        return Fourier(tuple(m.T for m in self.synthesis), tuple(m.T for m in self.analysis))


def _multiply(matrix: Tensor, x: Tensor, batch: int) -> Tensor:
    if batch == 1:
        return matrix @ x.reshape(matrix.shape[1], -1)
    return torch.bmm(matrix.expand(batch, -1, -1), x.reshape(batch, matrix.shape[1], -1))


def lowest(modes: int, ndim: int) -> tuple[range, ...]:
    """FNO's wavenumbers: 0..K-1 on the halved axis, and -K..K-1 on the others."""
    return (range(modes), *[range(-modes, modes)] * (ndim - 1))


def every(shape: tuple[int, ...]) -> tuple[range, ...]:
    """All the wavenumbers of `rfftn`."""
    return (range(shape[0] // 2 + 1), *[range(-(n // 2), (n + 1) // 2) for n in shape[1:]])


@constant
def fourier(
    period: tuple[int, ...],
    wavenumbers: tuple[range, ...],
    dtype: torch.dtype,
    device: torch.device,
    source: tuple[int, ...] | None = None,
    target: tuple[int, ...] | None = None,
) -> Fourier:
    """The transform on `period` nodes. Wavenumbers that the nodes cannot resolve get zero.

    Args:
        source: Read only so many nodes per axis, taking the rest for zero padding.
        target: Write only so many.
    """
    analysis, synthesis = [], []
    for axis, (n, chosen, held) in enumerate(zip(period, wavenumbers, every(period), strict=True)):
        k = torch.tensor(chosen, dtype=torch.float64)[:, None]
        resolved = (k >= held.start) & (k < held.stop)
        matrices = []
        for nodes in (source or period, target or period):
            phase = 2 * math.pi / n * k * torch.arange(nodes[axis])
            cos, sin = phase.cos() * resolved, phase.sin() * resolved
            rows = [torch.cat([cos, sin], 1), torch.cat([-sin, cos], 1)] if axis else [cos, -sin]
            matrices.append(torch.stack(rows, 1))
        matrix, inverse = matrices
        if axis == 0:  # each mode of the halved axis stands for its conjugate too
            inverse = inverse * (1 + ((k > 0) & (2 * k < n)))[..., None]
        analysis.append(matrix.flatten(0, 1).to(device, dtype))
        synthesis.append((inverse.flatten(0, 1).T / n).to(device, dtype).contiguous())
    return Fourier(tuple(analysis), tuple(synthesis))
