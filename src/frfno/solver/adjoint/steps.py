"""The implicit steps backwards: the multipliers λ of their equations, on the mesh that they took.

Step n solved  Σⱼ Aₙⱼ uʲ = F(uⁿ) + fⁿ.  By the implicit function theorem, the multipliers solve
(Aₙₙ - F′(uⁿ))ᵀ λⁿ = gⁿ - Σₘ Aₘₙ λᵐ  over the later steps m, whatever iteration found the uⁿ.
"""

import numpy as np
import torch

from frfno.equations.base import State
from frfno.equations.problem import Problem
from frfno.solver.adjoint.left_side import LeftSide, Path
from frfno.solver.implicit.linearisation import Jacobian
from frfno.solver.implicit.step import ImplicitStep
from frfno.solver.implicit.sweeps import spread
from frfno.solver.slope import source

_BLOCK = 16  # steps whose memory of the later ones is a single product
_RECALLED = 4  # multipliers from which the next is guessed


class AdjointStep(ImplicitStep):
    """In μ = λ/quadrature, the transposed equation is an implicit step with a linear source."""

    transposed = True

    def __init__(self, problem: Problem, spectral: bool) -> None:
        equation, u0 = problem.equation, problem.grid.interior(problem.u0).contiguous()
        super().__init__(problem, u0)
        self.spectral, self.measure = spectral, problem.grid.quadrature(u0)
        self.inert = equation.is_linear and equation.coupling is None

    def at(self, u: State) -> None:
        """Linearise N - J at a state."""
        found = self.linearisation(u, self.passes.norms(u))
        reaction = None if found.reaction is None else found.reaction.transpose(1, 2)
        self.held = Jacobian(
            reaction, {axis: -v for axis, v in found.velocities.items()}, found.stencil
        )
        if not self.inert:
            with torch.enable_grad():
                self.u = u.detach().requires_grad_()
                self.value = source(self.problem, self.u.clone(), spectral=self.spectral)

    def pulled_back(self, multiplier: State) -> State:
        """(N′ - J)ᵀ λ."""
        if self.inert or not self.value.requires_grad:
            return torch.zeros_like(multiplier)
        return torch.autograd.grad(self.value, self.u, multiplier, retain_graph=True)[0]

    def source(self, u: State) -> State:
        return (self.pulled_back(u * self.measure) / self.measure).contiguous()

    def apply(self, u: State, *, walls: bool) -> State:
        return self.operator.transposed(u)

    def jacobian(self, u: State, size: np.ndarray) -> Jacobian:
        return self.held


def multipliers(
    problem: Problem,
    left: LeftSide,
    given: Path,
    steps: np.ndarray,
    times: np.ndarray | None,
    spectral: bool,
    tol: float,
) -> tuple[State, np.ndarray]:
    """Overwrite `given`, the gradient in u at each node, with λ; at node 0, with that in u₀.

    `times` are those of the nodes, if N depends on time. Returns what N and J add
    to the gradient at held nodes, and which samples were solved.
    """
    step, grid, flat = AdjointStep(problem, spectral), problem.grid, given.flatten(2)
    path, shares = left.path, left.shares
    carried = (
        flat[:, None] if shares is None else flat.new_zeros(*shares.shape[:2], *flat.shape[1:])
    )
    channels = list(zip(left.of_values.unbind(1), carried.unbind(1), strict=True))
    held, solved = torch.zeros_like(path[:, 0]), np.ones(len(path), bool)
    recent: list[tuple[State, State, np.ndarray]] = []
    for stop in range(given.shape[1], 0, -_BLOCK):
        start = max(stop - _BLOCK, 0)
        for weights, own in channels:
            flat[:, start:stop].baddbmm_(weights[:, stop:, start:stop].mT, own[:, stop:], alpha=-1)
        for n in reversed(range(start, stop)):
            later = slice(n + 1, stop)
            for weights, own in channels:
                flat[:, n : n + 1].baddbmm_(weights[:, None, later, n], own[:, later], alpha=-1)
            if n == 0:
                break
            right, (weight, step.excess) = grid.free(given[:, n]) / step.measure, left.at(n)
            length = step.passes.norms(right).max(1)
            if not (running := (n <= steps) & (length > 0)).any():
                given[:, n] = 0
                continue
            guess, missed = _guess(recent if shares is None else [], right, weight)
            size = step.passes.norms(guess).max(1, keepdims=True) * (missed < 0.3 * length)[:, None]
            if times is not None:
                step.set_time(times[:, n])
            step.at(path[:, n].contiguous())
            step.linearise(guess, weight, size := size.repeat(right.shape[1], 1))
            known, allowed = guess * spread(weight, guess) - right, np.full(len(right), tol)
            known = known if step.excess is None else known.addcmul_(step.excess, guess)
            correction, done = step.solve(guess, known, weight, size, allowed, running)
            mu = (guess + correction).nan_to_num_(0, 0, 0) * spread(1.0 * running, guess)
            solved &= done | ~running
            recent = [(mu, right, weight), *recent][:_RECALLED]
            torch.mul(mu, step.measure, out=given[:, n])
            if shares is not None:
                carried[:, :, n] = (shares[:, :, n] * given[:, None, n]).flatten(2)
            if grid.holds:
                held += step.pulled_back(given[:, n])
    return held, solved


def _guess(
    recent: list[tuple[State, State, np.ndarray]], right: State, weight: np.ndarray
) -> tuple[State, np.ndarray]:
    """The best mixture of recent multipliers if F′ has not changed, and what it leaves."""
    if not recent:
        return torch.zeros_like(right), np.full(len(right), np.inf)
    images = [torch.addcmul(r, spread(weight - w, mu), mu) for mu, r, w in recent]
    columns = torch.stack([*images, right], 1).flatten(2).double()
    gram = (columns @ columns.mT).cpu().numpy()
    matrix, overlap = gram[:, :-1, :-1], gram[:, :-1, -1:]
    ridge = np.eye(len(recent)) * (1e-10 * matrix + 1e-300)
    mixture = np.linalg.solve(matrix + ridge, overlap)
    missed = np.sqrt(np.abs(gram[:, -1, -1] - (mixture * overlap).sum((1, 2))))
    guess = recent[0][0] * spread(mixture[:, 0, 0], right)
    for k, (mu, _, _) in enumerate(recent[1:], 1):
        guess.addcmul_(mu, spread(mixture[:, k, 0], right))
    return guess, missed
