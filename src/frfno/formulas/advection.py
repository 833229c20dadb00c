"""Telling a formula's advection from its other terms, so that it can be taken from upwind.

The result has two further kinds of node. "advect" is c·∂u, and "burgers" is c·u·∂u in flux form;
their part is c, and their `value` the axis and the component. What has a flux of another shape is
collected for each axis, and differenced together.
"""

from collections.abc import Collection
from dataclasses import dataclass, field

from frfno.formulas.algebra import MINUS, Product, product, products, split, total
from frfno.formulas.tree import AXES, Node, made, number


@dataclass
class Sorted:
    """One component's N, as  Σ terms - Σ ∂(fluxes[axis])."""

    terms: list[Node] = field(default_factory=list)
    fluxes: dict[int, list[Node]] = field(default_factory=dict)
    flow_axes: set[int] = field(default_factory=set)


def sorted_terms(
    tree: Node, own: str, components: Collection[str], fields: Collection[str], ndim: int
) -> Sorted:
    """For the component `own`. `fields` are the parameters that vary in space."""
    return _Sorter(own, set(components), {*components, *fields}, AXES[:ndim]).sort(tree)


class _Sorter:
    def __init__(
        self, own: str, components: set[str], varying: set[str], axes: tuple[str, ...]
    ) -> None:
        self.own, self.axes, self.u = own, axes, Node("name", value=own)
        self.components, self.varying, self.found = components, varying, Sorted()
        self.carried: dict[tuple[str, int], list[Node]] = {}

    def sort(self, tree: Node) -> Sorted:
        for term in products(tree, lambda part: part.order > 0):
            slopes, others = split(term, lambda factor: factor.kind == "d" and factor.order == 1)
            moves = len(slopes) == 1 and bool(slopes[0].names & self.components)
            if not (moves and self._advects(slopes[0].value, slopes[0].parts[0], tuple(others))):
                self.found.terms.append(product(term))
        for (kind, axis), coefficients in self.carried.items():
            self.found.terms.append(Node(kind, (total(coefficients),), (axis, self.own)))
        return self.found

    def _advects(self, axis: int, inside: Node, outside: Product) -> bool:
        """Take in  outside·∂(inside),  unless it has no upwind side."""
        if inside == self.u:
            for term in products(product(outside), lambda part: self.own in part.names):
                self._by_velocity(axis, term)
        elif self._is_uniform(product(outside), axis):
            for term in products(inside, lambda part: bool(part.names & self.components)):
                self._by_flux(axis, (*outside, *term))
        else:
            return False
        self.found.flow_axes.add(axis)
        return True

    def _by_velocity(self, axis: int, term: Product) -> None:
        powers, others = split(term, lambda factor: factor == self.u)
        rest = product(others)
        if len(powers) == 1 and self.own not in rest.names:
            self.carried.setdefault(("burgers", axis), []).append(rest)
        elif powers and self._is_uniform(rest, axis):
            self._by_flux(axis, (*term, self.u, number(1 / (len(powers) + 1))))
        else:
            self.carried.setdefault(("advect", axis), []).append(product(term))

    def _by_flux(self, axis: int, term: Product) -> None:
        powers, others = split(term, lambda factor: factor == self.u)
        if len(powers) in (1, 2) and self._is_uniform(rest := product(others), axis):
            kind = "advect" if len(powers) == 1 else "burgers"
            self.carried.setdefault((kind, axis), []).append(made("*", number(len(powers)), rest))
        else:
            self.found.fluxes.setdefault(axis, []).append(product((MINUS, *term)))

    def _is_uniform(self, node: Node, axis: int) -> bool:
        """Along that axis."""
        return not node.names & {*self.varying, self.axes[axis]} and not node.order
