"""One-dimensional real transforms and spectral derivatives along the last axis.

Each is defined once, by FFT. On small grids it is applied as a matrix product instead,
which is faster there; `matrix` gets that matrix by transforming the identity.
"""

import math
from collections.abc import Callable

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import pad

from frfno.numerics.precision import constant

Line = Float[Tensor, "... n"]
Operator = Callable[[Tensor], Tensor]

# Points per axis above which the FFT beats the matrix product (benchmarks/run.py transforms).
LARGEST_MATRIX = 200


def sine(u: Line) -> Line:
    """The orthonormal DST-I of the interior nodes, which is its own inverse."""
    intervals = u.shape[-1] + 1
    spectrum = torch.fft.rfft(pad(u, (1, intervals)))
    return spectrum.imag[..., 1:-1] * -math.sqrt(2 / intervals)


def hartley(u: Line) -> Line:
    """The orthonormal Hartley transform: a real Fourier basis that is its own inverse."""
    spectrum = torch.fft.fft(u, norm="ortho")
    return spectrum.real - spectrum.imag


def periodic_derivative(u: Line) -> Line:
    """The spectral derivative on a period of length one."""
    n = u.shape[-1]
    k = torch.arange(n // 2 + 1, dtype=u.dtype, device=u.device)
    # Dropping the Nyquist mode keeps the spectrum Hermitian, so CPU and CUDA agree.
    return torch.fft.irfft(torch.fft.rfft(u) * (2j * math.pi * k * (2 * k < n)), n)


def odd_derivative(u: Line) -> Line:
    """The derivative of a sine series on (0, 1), from and to interior nodes."""
    return _reflected_derivative(u, -u.flip(-1))


def even_derivative(u: Line) -> Line:
    """The derivative of a cosine series that vanishes at 0 and 1, such as a flux."""
    return _reflected_derivative(u, u.flip(-1))


def _reflected_derivative(u: Line, image: Line) -> Line:
    doubled = torch.cat([pad(u, (1, 1)), image], -1)
    return periodic_derivative(doubled)[..., 1 : u.shape[-1] + 1] / 2


@constant
def matrix(
    operator: Operator, n: int, dtype: torch.dtype, device: torch.device
) -> Float[Tensor, "n n"]:
    """The matrix M with `operator(u) == u @ M`, formed in float64."""
    return operator(torch.eye(n, dtype=torch.float64)).to(device, dtype).contiguous()


def multiply_along(u: Tensor, weights: Float[Tensor, "n m"], dim: int) -> Tensor:
    """Contract axis `dim` (negative) of `u` with the rows of `weights`."""
    if dim == -1:
        return u @ weights
    stack = u.reshape(-1, u.shape[dim], math.prod(u.shape[dim + 1 :]))
    out = torch.bmm(weights.T.expand(len(stack), -1, -1), stack)
    return out.view(*u.shape[:dim], weights.shape[1], *u.shape[dim + 1 :])


def along(operator: Operator, u: Tensor, dim: int) -> Tensor:
    """Apply `operator` along axis `dim` (negative), by the faster of matrix and FFT."""
    if u.shape[dim] > LARGEST_MATRIX:
        return operator(u.movedim(dim, -1)).movedim(-1, dim)
    return multiply_along(u, matrix(operator, u.shape[dim], u.dtype, u.device), dim)


def last_to_first(operator: Operator, u: Tensor) -> Tensor:
    """Apply a symmetric `operator` to the last axis, and move that axis to the front.

    Rotating the axes makes every pass one large matrix product with no copy, in any dimension.
    """
    n = u.shape[-1]
    if n > LARGEST_MATRIX:
        return operator(u).movedim(-1, 0)
    return (matrix(operator, n, u.dtype, u.device) @ u.reshape(-1, n).T).view(n, *u.shape[:-1])


def first_to_last(operator: Operator, u: Tensor) -> Tensor:
    """Apply a symmetric `operator` to the first axis, and move that axis to the back."""
    n = u.shape[0]
    if n > LARGEST_MATRIX:
        return operator(u.movedim(0, -1))
    return (u.reshape(n, -1).T @ matrix(operator, n, u.dtype, u.device)).view(*u.shape[1:], n)
