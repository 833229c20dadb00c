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

from frfno.runtime.precision import constant

Line = Float[Tensor, "... n"]
Operator = Callable[[Tensor], Tensor]

# Points per axis above which the FFT beats the matrix product (benchmarks/run.py transforms).
LARGEST_MATRIX = 200


def sine(u: Line) -> Line:
    """The orthonormal DST-I of the interior nodes, which is its own inverse."""
    intervals = u.shape[-1] + 1
    spectrum = torch.fft.rfft(pad(u, (1, intervals)))
    return spectrum.imag[..., 1:-1] * -math.sqrt(2 / intervals)


def inner_sine(u: Line) -> Line:
    """`sine` of all nodes but the two ends."""
    return sine(u[..., 1:-1])


def walled_sine(spectrum: Line) -> Line:
    """The inverse of `inner_sine`, with zero ends."""
    return pad(sine(spectrum), (1, 1))


def cosine(u: Line) -> Line:
    """The DCT-I of all nodes, orthonormal under the trapezoidal rule."""
    return _cosine_sums(u) / _end_weights(u)


def inverse_cosine(spectrum: Line) -> Line:
    return _cosine_sums(spectrum * _end_weights(spectrum))


def _cosine_sums(u: Line) -> Line:
    doubled = torch.cat([u, u[..., 1:-1].flip(-1)], -1)
    return torch.fft.rfft(doubled).real / math.sqrt(doubled.shape[-1])


def _end_weights(u: Line) -> Line:
    return pad(u.new_ones(u.shape[-1] - 2), (1, 1), value=math.sqrt(2))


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


def cosine_derivative(u: Line) -> Line:
    """The derivative of a cosine series on [0, 1], from and to all nodes."""
    return periodic_derivative(torch.cat([u, u[..., 1:-1].flip(-1)], -1))[..., : u.shape[-1]] / 2


def sloped_derivative(u: Line) -> Line:
    """The derivative of a straight line plus a sine series, from and to all nodes."""
    slope = u[..., -1:] - u[..., :1]
    x = torch.linspace(0, 1, u.shape[-1], dtype=u.dtype, device=u.device)
    rest = u - u[..., :1] - slope * x
    doubled = torch.cat([rest, -rest[..., 1:-1].flip(-1)], -1)
    return periodic_derivative(doubled)[..., : u.shape[-1]] / 2 + slope


def _reflected_derivative(u: Line, image: Line) -> Line:
    doubled = torch.cat([pad(u, (1, 1)), image], -1)
    return periodic_derivative(doubled)[..., 1 : u.shape[-1] + 1] / 2


@constant
def matrix(
    operator: Operator, n: int, dtype: torch.dtype, device: torch.device, transposed: bool = False
) -> Float[Tensor, "n m"]:
    """The matrix M with `operator(u) == u @ M`, formed in float64."""
    formed = operator(torch.eye(n, dtype=torch.float64)).to(device, dtype)
    return (formed.T if transposed else formed).contiguous()


def multiply_along(u: Tensor, weights: Float[Tensor, "n m"], dim: int) -> Tensor:
    """Contract axis `dim` (negative) of `u` with the rows of `weights`."""
    if dim == -1:
        return u @ weights
    stack = u.reshape(-1, u.shape[dim], math.prod(u.shape[dim + 1 :]))
    out = torch.bmm(weights.T.expand(stack.shape[0], -1, -1), stack)
    return out.view(*u.shape[:dim], weights.shape[1], *u.shape[dim + 1 :])


def along(operator: Operator, u: Tensor, dim: int) -> Tensor:
    """Apply `operator` along axis `dim` (negative), by the faster of matrix and FFT."""
    if u.shape[dim] > LARGEST_MATRIX:
        return operator(u.movedim(dim, -1)).movedim(-1, dim)
    return multiply_along(u, matrix(operator, u.shape[dim], u.dtype, u.device), dim)


def last_to_first(operator: Operator, u: Tensor) -> Tensor:
    """Apply `operator` to the last axis, and move that axis to the front.

    Rotating the axes makes every pass one large matrix product with no copy, in any dimension.
    """
    n = u.shape[-1]
    if n > LARGEST_MATRIX:
        return operator(u).movedim(-1, 0)
    weights = matrix(operator, n, u.dtype, u.device, True)
    return (weights @ u.reshape(-1, n).T).view(len(weights), *u.shape[:-1])


def first_to_last(operator: Operator, u: Tensor) -> Tensor:
    """Apply `operator` to the first axis, and move that axis to the back."""
    n = u.shape[0]
    if n > LARGEST_MATRIX:
        return operator(u.movedim(0, -1))
    weights = matrix(operator, n, u.dtype, u.device)
    return (u.reshape(n, -1).T @ weights).view(*u.shape[1:], weights.shape[1])
