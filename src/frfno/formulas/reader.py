"""From text to a tree of allowed nodes. Python's parser reads the text, and nothing runs it."""

import ast
import math
import re
import unicodedata
import warnings
from collections.abc import Collection, Mapping
from functools import reduce
from itertools import pairwise

from frfno.formulas.algebra import product, products, split, total
from frfno.formulas.functions import FUNCTIONS
from frfno.formulas.spelling import nearest
from frfno.formulas.tree import AXES, ONE, Node, made, number

LONGEST, DEEPEST, HIGHEST_ORDER = 2000, 80, 6
_MOST_NODES = 5000  # once names that stand for formulas are written out
_SIGNS: dict[type, str] = {
    **{ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**", ast.Mod: "%"},
    **{ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!="},
    **{ast.And: "and", ast.Or: "or", ast.BitAnd: "and", ast.BitOr: "or"},
    **{ast.USub: "neg", ast.Not: "not", ast.Invert: "not"},
}
_DERIVATIVES = ("dx", "dy", "dz", "lap", "div", "grad")
RESERVED = frozenset(["t", "pi", *_DERIVATIVES])  # and the coordinates that there are
_LAMBDA = "λambda"  # stands for a name that is a keyword of Python's, at the same length


def read(
    key: str,
    text: object,
    ndim: int,
    names: Collection[str] = (),
    defined: Mapping[str, Node] | None = None,
    *,
    derivatives: bool = False,
) -> Node:
    """The tree of the formula that was given as `key`, or a `ValueError` that points at its fault.

    Args:
        names: What it may use beside the coordinates and pi.
        defined: Further names, with the trees that they stand for.
    """
    if not isinstance(text, str | int | float) or isinstance(text, bool):
        raise ValueError(f"{key}={text!r} is not allowed: give a formula as text, or a number")
    if len(text := str(text)) > LONGEST:
        raise ValueError(f"{key} has {len(text):,} characters, and a formula at most {LONGEST:,}")
    text = " ".join(text.replace("^", "**").replace("−", "-").split())
    reader = _Reader(
        key,
        text,
        ndim,
        {*names, *AXES[:ndim]},
        {"pi": number(math.pi), **(defined or {})},
        derivatives,
    )
    try:
        with warnings.catch_warnings(action="ignore"):
            parsed = ast.parse(re.sub(r"\blambda\b", _LAMBDA, text), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        column = max((getattr(error, "offset", None) or len(text) + 1) - 1, 0)
        raise reader.fault(
            column, "this is no formula; check its brackets, and write each * out"
        ) from None
    tree = reader.visit(parsed, 0)
    if _has_gradient(tree):
        raise reader.fault(max(text.find("grad"), 0), "grad is allowed only as div(a*grad(b))")
    return tree


class _Reader:
    def __init__(
        self,
        key: str,
        text: str,
        ndim: int,
        names: set[str],
        defined: Mapping[str, Node],
        derivatives: bool,
    ) -> None:
        self.key, self.text, self.ndim, self.derivatives = key, text, ndim, derivatives
        self.names = {
            unicodedata.normalize("NFKC", name): name for name in names
        }  # as ast spells them
        self.defined = {unicodedata.normalize("NFKC", name): tree for name, tree in defined.items()}

    def fault(self, where: ast.expr | int, reason: str) -> ValueError:
        if not isinstance(where, int):  # ast counts bytes
            parsed = re.sub(r"\blambda\b", _LAMBDA, self.text).encode()
            where = len(parsed[: where.col_offset].decode(errors="ignore"))
        start = max(where - 60, 0)
        shown = "".join(c if c.isprintable() else "?" for c in self.text[start : where + 30])
        return ValueError(f"{self.key}: {reason}\n    {shown}\n    {' ' * (where - start)}^")

    def visit(self, node: ast.expr, depth: int) -> Node:
        if depth > DEEPEST:
            raise self.fault(node, f"it is nested more than {DEEPEST} deep, or has as many terms")

        def inner(*parts: ast.expr) -> list[Node]:
            return [self.visit(part, depth + 1) for part in parts]

        match node:
            case ast.Constant(value=int() | float() as value) if abs(value) < 1e308:
                return number(value)
            case ast.Name(id=name):
                return self._name(node, name.replace(_LAMBDA, "lambda"))
            case ast.UnaryOp(op=ast.UAdd()):
                return inner(node.operand)[0]
            case ast.UnaryOp():
                return made(_SIGNS[type(node.op)], *inner(node.operand))
            case ast.BinOp() if type(node.op) in _SIGNS:
                return made(_SIGNS[type(node.op)], *inner(node.left, node.right))
            case ast.BoolOp() if len(node.values) + depth <= DEEPEST:
                return reduce(lambda a, b: made(_SIGNS[type(node.op)], a, b), inner(*node.values))
            case ast.Compare() if len(node.ops) <= 2 and all(type(op) in _SIGNS for op in node.ops):
                pairs = zip(node.ops, pairwise(inner(node.left, *node.comparators)), strict=True)
                return product(made(_SIGNS[type(op)], *pair) for op, pair in pairs)
            case ast.IfExp():
                return made("where", *inner(node.test, node.body, node.orelse))
            case ast.Call(func=ast.Name(id=name), keywords=[]):
                return self._call(node, name, inner(*node.args))
        raise self.fault(
            node,
            "a formula holds only finite numbers, names, arithmetic, comparisons and functions",
        )

    def _name(self, node: ast.expr, name: str) -> Node:
        if name in self.defined:
            return self.defined[name]
        if name in self.names:
            return Node("name", value=self.names[name])
        known = sorted({*self.names, *self.defined})
        hint = nearest(name, known) or " Is it a parameter that was not given?"
        if name in FUNCTIONS or name in AXES:
            hint = (
                f" There are {self.ndim} axes."
                if name in AXES
                else f" Write {name}(…) for the function."
            )
        raise self.fault(node, f"{name} is unknown; the names here are {', '.join(known)}.{hint}")

    def _call(self, node: ast.expr, name: str, parts: list[Node]) -> Node:
        offered = [*_DERIVATIVES[: self.ndim], *_DERIVATIVES[3:]] * (
            self.derivatives and self.ndim > 0
        )
        if name not in (*FUNCTIONS, *offered):
            known = [*offered, *FUNCTIONS]
            reason = (
                f"{name} is unknown.{nearest(name, known) or ' Choose from ' + ', '.join(known)}"
            )
            where = f"in {self.ndim} dimension(s)" if self.derivatives else "here"
            raise self.fault(
                node, f"{name} is not offered {where}" if name in _DERIVATIVES else reason
            )
        if len(parts) != (count := FUNCTIONS[name][1] if name in FUNCTIONS else 1):
            raise self.fault(node, f"{name} takes {count} argument(s), not {len(parts)}")
        if name in FUNCTIONS:
            return made(name, *parts)
        found = self._derivative(node, name, parts[0])
        if found.order > HIGHEST_ORDER or _size(found, _MOST_NODES) >= _MOST_NODES:
            raise self.fault(
                node, f"derivatives go up to order {HIGHEST_ORDER}, of modest formulas"
            )
        return found

    def _derivative(self, node: ast.expr, name: str, part: Node) -> Node:
        """∂(a ∂b) along one axis is a "div" too, for a compact stencil that sees the walls."""
        every = tuple(range(self.ndim))
        if name in ("grad", "lap"):
            return Node("grad", (part,)) if name == "grad" else Node("div", (ONE, part), every)
        axis = None if name == "div" else AXES.index(name[1])
        compact, rest = [], []
        for term in products(part, lambda inside: inside.order > 0):
            slopes, others = split(
                term,
                lambda f: f.kind == "grad" if axis is None else (f.kind, f.value) == ("d", axis),
            )
            if len(slopes) == 1:
                parts = product(others), slopes[0].parts[0]
                compact.append(Node("div", parts, every if axis is None else (axis,)))
            elif axis is None:
                raise self.fault(
                    node, "div takes a*grad(b), or a sum of such. For a flux, write dx(…) + dy(…)"
                )
            else:
                rest.append(product(term))
        plain = part if not compact else total(rest)
        return total([*compact, *[Node("d", (plain,), axis)] * bool(rest)])


def _has_gradient(node: Node) -> bool:
    return node.kind == "grad" or (node.order > 0 and any(map(_has_gradient, node.parts)))


def _size(node: Node, most: int) -> int:
    """Its nodes, counted no further than `most`."""
    count, waiting = 0, [node]
    while waiting and count < most:
        waiting += waiting.pop().parts
        count += 1
    return count
