"""A few samples as plain arrays: their right side, and its Jacobian.

Values are (batch, node in time, values), and rates are multiplied by the last time to the power α.
"""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch

from frfno.solver.implicit.linearisation import Linearisation, rates
from frfno.solver.implicit.march import Task
from frfno.solver.slope import source


class System:
    """Some `samples` of a task, each at `degree` times at once."""

    def __init__(self, task: Task, samples: np.ndarray, degree: int) -> None:
        self.task, self.samples = task, samples
        self.problem = problem = task.problem[samples].to("cpu", torch.float64)
        self.first = problem.grid.interior(problem.u0).contiguous()
        self.u0, self.alpha = self.first.numpy().reshape(len(samples), -1), problem.alpha.numpy()
        self.ends, self.timed = task.ends[samples], problem.is_timed()
        self.clock = (self.ends**self.alpha)[:, None, None]
        self.many = problem.repeated(degree)
        self.operator, self.degree = self.many.operator(), degree
        self.linearisation = Linearisation(problem.equation, problem.grid, self.first)
        self.free = problem.grid.free(torch.ones_like(self.first[:1])).numpy().ravel()
        self.forcing: np.ndarray | float = 0.0
        self.nodes = math.prod(self.first.shape[2:])
        self.nu = self.operator.coefficient.numpy()[::degree].reshape(len(samples), -1, self.nodes)

    def fields(self, u: np.ndarray) -> torch.Tensor:
        return torch.from_numpy(np.ascontiguousarray(u).reshape(-1, *self.first.shape[1:]))

    def norms(self, u: np.ndarray) -> np.ndarray:
        """Of each component, on a new last axis."""
        parts = u.reshape(*u.shape[:-1], -1, self.nodes)
        return np.sqrt(np.einsum("...i,...i->...", parts, parts))

    def set_times(self, shares: np.ndarray, guess: np.ndarray) -> np.ndarray:
        """Take what varies at these shares of the solve. Returns the guess with the walls set."""
        times, grid = (shares * self.ends[:, None]).ravel(), self.problem.grid
        if (forcing := self.task.forcing) is not None:
            values = grid.interior(forcing.at(times, self.samples.repeat(self.degree)))
            whole = np.broadcast_to(values.numpy(), (len(times), *self.first.shape[1:]))
            self.forcing = whole.reshape(guess.shape)
        if not self.timed:
            return guess
        self.many = self.many.at(times)
        self.operator = self.operator.at(self.many.grid.time)
        return self.many.grid.imposed(self.fields(guess)).numpy().reshape(guess.shape)

    def slope(self, u: np.ndarray) -> np.ndarray:
        fields = self.fields(u)
        value = -self.operator(fields).numpy()
        if not self.problem.equation.is_linear or self.problem.equation.coupling is not None:
            value += source(self.many, fields).detach().numpy()
        return (value.reshape(u.shape) + self.forcing) * self.clock

    def growth(self, u: np.ndarray, shares: np.ndarray, size: np.ndarray) -> np.ndarray:
        """The most e-folds that the reaction at u would make over the whole solve."""
        if self.timed:
            self.linearisation.set_time(self.problem.at(shares * self.ends).grid.time)
        if (reaction := self.linearisation.reaction(self.fields(u), size)) is None:
            return np.zeros(len(u))
        fastest = rates(reaction)[0].numpy().reshape(len(reaction), -1).max(1)
        return (fastest.clip(0) * self.clock[:, 0, 0]) ** (1 / self.alpha)

    def jacobian(self, u: np.ndarray, shares: np.ndarray, size: np.ndarray) -> np.ndarray:
        """Of minus the slope at each of some times, by one batch of differences."""
        values = u.shape[2]
        nudge = (self.linearisation.eps / self.nodes) ** 0.5 * (size + (size == 0))
        nudge = nudge.repeat(self.nodes, 1)[:, None] * np.where(u < 0, -1, 1)  # keeps each sign
        moved, posed = u[:, :, None].repeat(values + 1, 2), self.problem
        moved[:, :, range(values), range(values)] += nudge
        if self.timed:
            moments = torch.from_numpy((shares * self.ends[:, None]).repeat(values + 1))
            posed = replace(posed, grid=posed.grid.at(posed.per_sample(moments)))
        terms = source(posed, self.fields(moved)).detach().numpy().reshape(moved.shape)
        columns = self._matrix[:, None] - (terms[:, :, :-1] - terms[:, :, -1:]) / nudge[..., None]
        return (columns * (self.clock[..., None] * self.free)).swapaxes(2, 3)

    @cached_property
    def frozen(self) -> tuple[np.ndarray, np.ndarray]:
        """The rate of each mode at a uniform ν, and a scaling that halves the error of that."""
        count, components = self.first.shape[:2]
        middle = np.sqrt(self.nu.min(2) * self.nu.max(2))[..., None]
        values = self.operator.eigenvalues.numpy().reshape(-1, len(self.many))[:, :: self.degree]
        mixing = np.diagonal(self.operator.mixing or np.eye(components))[:, None]
        scale = (2 * middle + 1e-300) / (middle + self.nu + 1e-300) * np.ones_like(mixing)
        values = values.T[:, None] * middle * mixing * self.clock
        return values.reshape(count, 1, -1), scale.reshape(count, 1, -1)

    @cached_property
    def _matrix(self) -> np.ndarray:
        """The operator's columns, as rows."""
        count, values = self.u0.shape
        units = np.tile(np.diag(self.free)[:, None], (1, count, 1))
        fields = self.fields(units).unflatten(0, (values, count))
        images = self.problem.unfused().operator().linear(fields)
        return images.numpy().reshape(values, count, values).swapaxes(0, 1)
