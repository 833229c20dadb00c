"""Methods for special cases, which are tried before implicit steps. Those here take no forcing."""

from typing import Protocol

import numpy as np

from frfno.equations.problem import Problem
from frfno.solver.solution import Request, Solution


class Shortcut(Protocol):
    """Each is a module with these two functions."""

    def suits(self, problem: Problem) -> np.ndarray:
        """The samples on which it is worth trying, by what their parts say that they can do."""

    def solve(self, request: Request) -> Solution | None:
        """A sample whose error it leaves above `tol` goes on to the next method; with None, all."""
