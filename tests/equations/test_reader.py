"""Any text gives a result or a ValueError, and none is run."""

import random

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import frfno

U = torch.linspace(0.2, 0.9, 9, dtype=torch.float64)[None, None]


def value(text):
    equation = frfno.equation("formula", terms=text, parameters={"k": 1.5}, ndim=1, walls="neumann")
    return equation.nonlinear(U.clone(), equation.grid(9).at(0.25))[0, 0].numpy()


def combined(parts):
    """Pairs of a text and its value by NumPy."""
    signs = {"+": np.add, "-": np.subtract, "*": np.multiply, "<": np.less}
    calls = {"sin": np.sin, "tanh": np.tanh, "abs": np.abs, "-": np.negative}
    return st.one_of(
        st.builds(
            lambda a, k, b: (f"({a[0]}) {k} ({b[0]})", 1.0 * signs[k](a[1], b[1])),
            parts,
            st.sampled_from("+-*"),
            parts,
        ),
        st.builds(
            lambda k, a: (f"{k}({a[0]})", calls[k](a[1])), st.sampled_from(list(calls)), parts
        ),
        st.builds(
            lambda a, b: (f"({a[0]})/(1 + ({b[0]})**2)", a[1] / (1 + b[1] ** 2)), parts, parts
        ),
        st.builds(lambda a, b: (f"max({a[0]}, {b[0]})", np.maximum(a[1], b[1])), parts, parts),
        st.builds(
            lambda a, b: (
                f"where(x < 0.3, {a[0]}, {b[0]})",
                np.where(np.arange(9) < 3, a[1], b[1]),
            ),
            parts,
            parts,
        ),
    )


LEAVES = {
    "u": U[0, 0].numpy(),
    "x": np.linspace(0, 1, 9),
    "t": 0.25,
    "k": 1.5,
    "pi": np.pi,
    "2": 2.0,
    "0": 0.0,
}


@given(st.recursive(st.sampled_from(list(LEAVES.items())), combined, max_leaves=12))
def test_a_formula_has_the_value_that_numpy_gives(pair):
    np.testing.assert_allclose(value(pair[0]), pair[1] + np.zeros(9), rtol=1e-10, atol=1e-12)


def outcome(text):
    try:
        return value(text).shape
    except ValueError:
        return "refused"


@given(st.text(max_size=30))
def test_any_text_is_read_or_refused(text):
    assert outcome(text) in ((9,), "refused")


def test_soups_of_tokens_are_read_or_refused():
    atoms = [
        "u",
        "u",
        "u",
        "x",
        "t",
        "k",
        "y",
        "0",
        "1",
        "-1",
        "0.5",
        "9",
        "1e308",
        "1e999",
        "2j",
        "True",
        "None",
        "'a'",
        "[]",
        "()",
        "pi",
    ]
    shapes = [
        "{}" + sign + "{}"
        for sign in [
            "+",
            "-",
            "*",
            "*",
            "/",
            "**",
            "%",
            "//",
            "<",
            "==",
            "&",
            "^",
            "@",
            ",",
            ".",
            ";",
            ":",
        ]
    ]
    shapes += [
        name + "({})"
        for name in [
            "dx",
            "dx",
            "lap",
            "div",
            "grad",
            "sqrt",
            "log",
            "exp",
            "gamma",
            "-",
            "not",
            "~",
            "u",
        ]
    ]
    shapes += [
        "div({}*grad({}))",
        "where({},{},{})",
        "max({},{})",
        "({})",
        "{}[{}]",
        "{} if {} else {}",
    ]
    source = random.Random(0)

    def soup(depth):
        if not depth or source.random() < 0.25:
            return source.choice(atoms)
        shape = source.choice(shapes)
        return shape.format(*(soup(depth - 1) for _ in range(shape.count("{}"))))

    assert {outcome(soup(source.randint(1, 4))) for _ in range(3000)} == {(9,), "refused"}


@pytest.mark.parametrize(
    "text",
    [
        "open('ran', 'w')",
        "__import__('pathlib').Path('ran').touch()",
        "u.__class__",
        "(lambda: u)()",
        "[u for u in (1,)]",
        "(" * 500 + "u" + ")" * 500,
        "-" * 1500 + "u",
        "u+" * 5000 + "u",
        "lap(" * 9 + "u" + ")" * 9,
        "u\0",
        "",
    ],
    ids=lambda text: repr(text[:12]),
)
def test_python_and_excess_are_refused(text, tmp_path):
    assert outcome(text) == "refused"
    assert not list(tmp_path.iterdir())


def test_a_tower_of_powers_overflows_at_once():
    with pytest.raises(ValueError, match="not finite"):
        frfno.solve(frfno.equation("formula", terms="9**9**9**9", ndim=0), 1.0, alpha=1)


def test_a_product_of_many_sums_is_not_multiplied_out():
    np.testing.assert_allclose(
        value("*".join(["(u + x + k)"] * 40)), (LEAVES["u"] + LEAVES["x"] + 1.5) ** 40
    )
