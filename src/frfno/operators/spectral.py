"""ν (-Δ)^s, with the power taken in the box's eigenbasis and ν outside it."""

from frfno.operators.base import Field, Operator


class Spectral(Operator):
    def __call__(self, u: Field) -> Field:
        return self.power(u).mul_(self.coefficient)

    def weigh(self, u: Field) -> Field:
        return u * (self.grid.quadrature(u) / self.coefficient)
