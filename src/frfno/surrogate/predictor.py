"""What the code that serves a `Surrogate` may ask of it, without importing it."""

from typing import Any, Protocol

from frfno.equations import Equation
from frfno.equations.problem import Fields, Problem
from frfno.surrogate.operators import Operator
from frfno.surrogate.ranges import Ranges, Samples


class Predictor(Protocol):
    name: str
    equation: Equation
    operator: Operator
    ranges: Ranges
    specialist: Any

    @property
    def has_network(self) -> bool: ...

    def answer(self, problem: Problem) -> Fields: ...

    def __call__(self, problem: Problem) -> Fields: ...

    def admit(self, problem: Problem) -> Problem: ...

    def routed(self, problem: Problem, nodes: int | None, special: Samples | None) -> Fields: ...

    def predict(self, u0: Any, nu: Any, alpha: Any, s: Any) -> Any: ...
