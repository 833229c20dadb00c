"""A formula as a sum of products, from which its kinds of term can be told."""

from collections import Counter
from collections.abc import Callable, Iterable
from functools import reduce

from frfno.formulas.tree import ONE, ZERO, Node, made, number

Product = tuple[Node, ...]
_MOST_TERMS, _HIGHEST_POWER = 64, 8  # beyond which a product or a power is not multiplied out
MINUS = number(-1)


def products(node: Node, opens: Callable[[Node], bool]) -> list[Product]:
    """The terms of a sum, as their factors. Only parts that it `opens` are multiplied out."""
    kind, parts = node.kind, node.parts
    if not opens(node):
        return [(node,)]
    if kind in ("+", "-", "neg"):
        *first, last = (products(part, opens) for part in parts)
        return [*(first[0] if first else ()), *(last if kind == "+" else _negated(last))]
    if kind == "/":
        return [(*term, made("/", ONE, parts[1])) for term in products(parts[0], opens)]
    if kind == "*":
        sums = [products(part, opens) for part in parts]
    elif (
        kind == "**"
        and parts[1].kind == "number"
        and parts[1].value in range(1, _HIGHEST_POWER + 1)
    ):
        sums = [products(parts[0], opens)] * int(parts[1].value)
    else:
        return [(node,)]
    terms = sums[0]
    for more in sums[1:]:
        if len(terms) * len(more) > _MOST_TERMS or len(terms[0]) + len(more[0]) > _MOST_TERMS:
            return [(node,)]
        terms = [(*a, *b) for a in terms for b in more]
    return terms


def _negated(terms: list[Product]) -> list[Product]:
    return [(MINUS, *term) for term in terms]


def product(factors: Iterable[Node]) -> Node:
    """With the numbers first, so that they are multiplied once and for all."""
    ordered = sorted(factors, key=lambda factor: factor.kind != "number")
    return _balanced(
        "*",
        [
            reduce(lambda a, b: made("*", a, b), [f for f in ordered if f.kind == "number"], ONE),
            *(f for f in ordered if f.kind != "number"),
        ],
    )


def total(terms: Iterable[Node]) -> Node:
    return _balanced("+", [term for term in terms if term != ZERO] or [ZERO])


def _balanced(kind: str, parts: list[Node]) -> Node:
    """A tree that stays shallow however many parts it has."""
    if len(parts) == 1:
        return parts[0]
    half = (len(parts) + 1) // 2
    return made(kind, _balanced(kind, parts[:half]), _balanced(kind, parts[half:]))


def split(term: Product, test: Callable[[Node], bool]) -> tuple[list[Node], list[Node]]:
    """The factors that pass a test, and the others."""
    return [f for f in term if test(f)], [f for f in term if not test(f)]


def monomials(node: Node, components: Iterable[str]) -> list[tuple[Node, Counter[str], int]] | None:
    """Each term's coefficient, powers of the components, and derivatives, if it is a polynomial.

    Only for sizing the terms: a coefficient inside a derivative is taken out of it.
    """
    own = set(components)
    found: list[tuple[Node, Counter[str], int]] = []
    for term in products(node, lambda part: bool(part.names & own)):
        state, given = split(term, lambda factor: bool(factor.names & own) or factor.order > 0)
        partial = [(product(given), Counter[str](), 0)]
        for factor in state:
            if factor.kind == "name":
                inner: list | None = [(ONE, Counter([factor.value]), 0)]
            elif factor.kind in ("d", "div"):
                inner = monomials(product(factor.parts), own)
                inner = inner and [(c, p, n + 1 + (factor.kind == "div")) for c, p, n in inner]
            else:
                inner = None
            if inner is None or len(partial) * len(inner) + len(found) > _MOST_TERMS:
                return None
            partial = [(made("*", a, b), p + q, m + n) for a, p, m in partial for b, q, n in inner]
        found += partial
    return found
