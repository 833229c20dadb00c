"""The exact response of the linear equation with its coefficient frozen."""

import torch
from jaxtyping import Float
from torch import Tensor

from frfno.memory.base import Memory
from frfno.numerics.grids import Grid, Spectrum
from frfno.operators.base import Matrix
from frfno.runtime.precision import constant

# An eigenvector basis this ill-conditioned would cost the result its fifth digit.
_WORST_CONDITION = 1e6


def propagator(
    grid: Grid,
    spectrum: Spectrum,
    coefficient: Float[Tensor, "batch #component"],
    memory: Memory,
    s: Float[Tensor, "batch"],
    time: Float[Tensor, "batch"],
    *,
    diffusion: Matrix | None = None,
    coupling: Matrix | None = None,
    steps: int | None = None,
    direct: bool = False,
    rate0: Spectrum | None = None,
) -> Spectrum:
    """Multiply each mode by the memory's response to diag(coefficient)·diffusion·λ^s + coupling.

    With `steps`, the multiplier is that of so many L1 steps instead. With `direct`, it is
    evaluated for each mode rather than read from the table: slower, and exact to rounding.
    `rate0` is the spectrum of ∂u/∂t at the start.
    """
    logarithm, moving, index = _distinct(grid, s.dtype, s.device)
    rate = torch.exp(logarithm * s[:, None]) * moving * coefficient

    def by_mode(values: Tensor) -> Tensor:
        return values.index_select(0, index).unflatten(0, spectrum.shape[: grid.ndim])

    starts = [(spectrum, False), *([] if rate0 is None else [(rate0, True)])]
    if _is_diagonal(diffusion) and _is_diagonal(coupling):
        if diffusion is not None:
            rate = rate * _diagonal(diffusion, rate.dtype, rate.device)
        if coupling is not None:
            rate = rate + _diagonal(coupling, rate.dtype, rate.device)
        if any(
            m is not None and min(m[i][i] for i in range(len(m))) < 0 for m in (diffusion, coupling)
        ):
            require_dissipative(rate)
        rate = rate + 0j if direct and memory.is_tabled else rate
        parts = [
            start * by_mode(memory.response(rate, time, steps, to_rate=which).real)
            for start, which in starts
        ]
        return sum(parts[1:], parts[0])

    if diffusion is None and coupling is not None and coefficient.shape[1] == 1:
        # L = rate·I + coupling has the eigenvectors of the coupling in every mode.
        shift, vectors, inverse, growing = _constant_eigen(coupling, spectrum.device)
        values = rate + shift
        if growing:
            require_dissipative(values)
    else:
        values, vectors, inverse = _eigen(linear_operator(rate.double(), diffusion, coupling))
        require_dissipative(values)
        vectors, inverse = by_mode(vectors), by_mode(inverse)
    parts = []
    for start, which in starts:
        multiplier = memory.response(values + 0j if direct else values, time, steps, to_rate=which)
        multiplier = by_mode(multiplier if inverse.is_complex() else multiplier.real)
        parts.append((inverse * start[..., None, :]).sum(-1) * multiplier)
    rotated = sum(parts[1:], parts[0])
    return (vectors * rotated[..., None, :]).sum(-1).real.to(spectrum.dtype)


@constant
def _distinct(
    grid: Grid, dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, Tensor, Tensor]:
    """The logarithms and signs of the distinct eigenvalues of -Δ, and which each mode has.

    On a square they are under a third as many as the modes.
    """
    values, index = grid.eigenvalues(torch.zeros((), dtype=torch.float64)).flatten().sort()
    new = torch.nn.functional.pad(values.diff() > 1e-14 * values[1:], (1, 0), value=True)
    distinct, index = values[new, None, None], (new.cumsum(0) - 1)[index.argsort()]
    logarithm = distinct.log().nan_to_num(neginf=0)
    return logarithm.to(device, dtype), distinct.sign().to(device, dtype), index.to(device)


def linear_operator(
    rate: Float[Tensor, "... #component"], diffusion: Matrix | None, coupling: Matrix | None
) -> Float[Tensor, "... component component"]:
    """diag(rate)·diffusion + coupling, where a missing diffusion is the identity."""
    if diffusion is None:
        size = len(coupling) if coupling is not None else rate.shape[-1]
        operator = rate[..., None] * torch.eye(size, dtype=rate.dtype, device=rate.device)
    else:
        operator = rate[..., None] * rate.new_tensor(diffusion)
    return operator if coupling is None else operator + rate.new_tensor(coupling)


def require_dissipative(eigenvalues: Tensor) -> None:
    """Refuse a linear part under which some mode grows."""
    real = eigenvalues.detach().real
    if bool((real < -1e-9 * eigenvalues.detach().abs().amax(-1, keepdim=True)).any()):
        raise ValueError(
            "the linear part ν·diffusion·λ^s + coupling is not dissipative: it has an eigenvalue "
            f"with real part {float(real.min()):.3g}, and all must be at least 0; "
            "move the growth into the nonlinear term"
        )


def _is_diagonal(m: Matrix | None) -> bool:
    return m is None or not any(v for i, row in enumerate(m) for j, v in enumerate(row) if i != j)


@constant
def _diagonal(m: Matrix, dtype: torch.dtype, device: torch.device) -> Float[Tensor, "component"]:
    return torch.tensor(m, dtype=dtype).diagonal().to(device)


@constant
def _constant_eigen(m: Matrix, device: torch.device) -> tuple[Tensor, Tensor, Tensor, bool]:
    values, vectors, inverse = _eigen(torch.tensor(m, dtype=torch.float64))
    growing = bool((values.real < 0).any())
    return values.to(device), vectors.to(device), inverse.to(device), growing


def _eigen(operator: Float[Tensor, "... n n"]) -> tuple[Tensor, Tensor, Tensor]:
    """Eigenvalues, eigenvectors and their inverse; real where all eigenvalues are."""
    values, vectors = torch.linalg.eig(operator)
    condition = float(torch.linalg.cond(vectors.detach()).max())
    if not condition < _WORST_CONDITION:
        raise ValueError(
            "the linear part ν·diffusion·λ^s + coupling is too near defective to diagonalise: its "
            f"eigenvectors have condition number {condition:.2g}, and at most "
            f"{_WORST_CONDITION:.0e} is accurate; separate the repeated eigenvalues, or move an "
            "off-diagonal entry into the nonlinear term"
        )
    if not bool(values.imag.any()):
        values, vectors = values.real, vectors.real
    return values, vectors, torch.linalg.inv(vectors)
