"""The linear part in space. Each operator is one file, and a line here."""

from frfno.operators.base import Operator
from frfno.operators.flux import Flux
from frfno.operators.integral import Integral
from frfno.operators.spectral import Spectral
from frfno.operators.stable import Stable

OPERATORS: dict[str, type[Operator]] = {
    "spectral": Spectral,
    "flux": Flux,
    "integral": Integral,
    "stable": Stable,
}
