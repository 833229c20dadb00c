import contextlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from frfno.files.text.grids import parse

FIELD = np.random.default_rng(0).standard_normal((5, 6)).round(4)


def table(field=FIELD, delimiter=",", cell=str, newline="\n"):
    return "".join(delimiter.join(cell(float(v)) for v in row) + newline for row in field)


def indexed(labels, delimiter=","):
    return "".join(
        f"{a}{delimiter}{b}\n"
        for a, b in zip(labels, table(delimiter=delimiter).splitlines(), strict=True)
    )


def listed(order=(0, 1, 2), delimiter=","):
    rows = [(i / 4, j / 5, FIELD[i, j]) for j, i in np.ndindex(6, 5)]
    return table([[row[k] for k in order] for row in rows], delimiter)


def comma(value):
    return str(value).replace(".", ",")


FORMS = {
    "clean": table(),
    "utf-8 mark": table().encode("utf-8-sig"),
    "utf-16": table(delimiter="\t").encode("utf-16"),
    "utf-16 without a mark": table().encode("utf-16-be"),
    "utf-32": table().encode("utf-32"),
    "code page": ("Température en °C, été\n" + table()).encode("cp1252"),
    "shift-jis": ("初期値\n" + table()).encode("shift_jis"),
    "crlf": table(newline="\r\n"),
    "cr": table(newline="\r"),
    "tabs": table(delimiter="\t"),
    "aligned": table(delimiter="", cell="{:12.4f}".format),
    "comma and blank": table(delimiter=", "),
    "decimal commas": table(delimiter=";", cell=comma),
    "decimal commas and tabs": table(delimiter="\t", cell=comma),
    "decimal commas and blanks": table(delimiter=" ", cell=comma),
    "quoted decimal commas": table(cell=lambda v: f'"{comma(v)}"'),
    "excel's sep line": "sep=;\n" + table(delimiter=";"),
    "fortran": table(delimiter=" ", cell=lambda v: f"{v:.6E}".replace("E", "D")),
    "unicode minus": table().replace("-", "−"),
    "title": "Initial field, run 7\n\n" + table(),
    "padded title": "Run 7,,,,,\n,,,,,\n" + table() + ",,,,,\n",
    "title of a blank-separated table": "u at t = 0\n" + table(delimiter=" "),
    "comments": "# a, b\n% c\n" + table(newline="  # note\n\n") + "! end\n",
    "footer": table() + "Exported on Monday\n",
    "trailing delimiter": table(newline=",\n"),
    "empty first column": "".join(f",{line}\n" for line in table().splitlines()),
    "pandas": ",0,1,2,3,4,5\n" + indexed(range(5)),
    "pandas without index": "0,1,2,3,4,5\n" + table(),
    "pandas without header": indexed(range(5)),
    "pandas with semicolons": ";0;1;2;3;4;5\n" + indexed(range(5), ";"),
    "pandas with tabs": "\t0\t1\t2\t3\t4\t5\n" + indexed(range(5), "\t"),
    "pandas with blanks": " 0 1 2 3 4 5\n" + indexed(range(5), " "),
    "pandas with coordinates": "x,0.0,0.2,0.4,0.6,0.8,1.0\n" + indexed(np.linspace(0, 1, 5)),
    "named columns": "a,b,c,d,e,f\n" + table(),
    "r": '"","V1","V2","V3","V4","V5","V6"\n' + indexed(f'"{i}"' for i in range(1, 6)),
    "list": listed(),
    "list with names": "x,y,value\n" + listed(),
    "list in another order": "u y x\n" + listed((2, 1, 0), " "),
    "list from pandas": ",x,y,u\n" + "".join(f"{i},{r}\n" for i, r in enumerate(listed().split())),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_values(form):
    data = FORMS[form]
    np.testing.assert_array_equal(parse(data.encode() if isinstance(data, str) else data, 2), FIELD)


def edited(line, edit, text=None):
    lines = (text or table()).splitlines()
    lines[line - 1] = ",".join(edit(lines[line - 1].split(",")))
    return "\n".join(lines)


@pytest.mark.parametrize("line", [1, 3, 5])
@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda c: c[:-1], "ragged"),
        (lambda c: [*c, "1.5"], "ragged"),
        (lambda c: [*c[:2], "", *c[3:]], "column 3 is an empty cell"),
        (lambda c: ["", *c[1:]], "column 1 is an empty cell"),
        (lambda c: [*c[:-1], ""], "column 6 is an empty cell"),
        (lambda c: ["1.o5", *c[1:]], "'1.o5'"),
        (lambda c: [*c[:2], "NaN", *c[3:]], "'NaN'"),
        (lambda c: ["nan"] * 6, "'nan'"),
        (lambda c: ["#N/A", *c[1:]], "'#N/A'"),
    ],
)
def test_a_faulty_line_is_named(line, edit, message):
    with pytest.raises(ValueError, match=rf"line {line}\b.*{message}"):
        parse(edited(line, edit).encode(), 2)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no rows of numbers"),
        ("1,5;2;3;4\n1.234;2;3;4\n", "ambiguous: line 2 .* line 1"),
        ("0,1,2,3\n5,5,5,5\n5,5,5,5\n", "line 1 is ambiguous.*header=true"),
        (listed() + "0.0,0.0,1.0\n", "line 31 repeats the point of line 1"),
        ("x,y,u,nu\n" + listed().replace("\n", ",1.0\n"), "exactly one column of values"),
        ("a,b,c,d,e,f,g\n" + table(newline=",\n"), "line 2, column 7 is an empty cell"),
        (listed().partition("\n")[2], "29 points"),
        (listed().replace("0.25,", "0.1,"), "uniform"),
    ],
)
def test_doubtful_files_are_refused(text, message):
    with pytest.raises(ValueError, match=message):
        parse(text.encode(), 2)


def test_the_header_flag_settles_whole_numbers():
    data = b"0,1,2,3\n5,5,5,5\n5,5,5,5\n"
    assert (parse(data, 2, True).shape, parse(data, 2, False).shape) == ((2, 4), (3, 4))


@pytest.mark.parametrize(
    "text",
    ["1.5\n2.5\n0.5\n", "1.5,2.5,0.5", "x,u\n0,1.5\n0.5,2.5\n1,0.5\n", ",0\n0,1.5\n1,2.5\n2,0.5\n"],
)
def test_one_dimensional_fields(text):
    assert parse(text.encode(), 1).tolist() == [1.5, 2.5, 0.5]


@pytest.mark.parametrize(
    ("top", "left", "place"),
    [
        ("0 .2 .4 .6 .8 Total", "0 .25 .5 .75 1", "line 1, column 7 holds 'Total'"),
        ("0 .2 .4 .6 .8 1", "0 .25 .5 .75 All", "line 6, column 1 holds 'All'"),
        ("0 .2 .4 .6 .8 1", "0 .25 .5x .75 1", "line 4, column 1 holds '.5x'"),
    ],
)
def test_a_fault_in_the_margin_of_a_pivot_is_named(top, left, place):
    text = ",".join(["x\\y", *top.split()]) + "\n" + indexed(left.split())
    with pytest.raises(ValueError, match=place):
        parse(text.encode(), 2)


@settings(max_examples=150)
@given(
    arrays(
        float, st.tuples(st.integers(4, 7), st.integers(4, 7)), elements=st.floats(-1e200, 1e200)
    ),
    st.sampled_from([",", ";", "\t", " ", " , "]),
    st.sampled_from(["\n", "\r\n", "\n\n"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    st.sampled_from(["", "Résumé; of, a run\n", "# 1, 2\n"]),
    st.booleans(),
)
def test_round_trip(field, delimiter, newline, encoding, title, decimal_comma):
    cell = comma if decimal_comma and "," not in delimiter else str
    data = (title + table(field, delimiter, cell, newline)).encode(encoding)
    np.testing.assert_array_equal(parse(data, 2), field)


@settings(max_examples=400)
@given(
    st.binary(max_size=60) | st.text('012.,;-e \t\n\n"x#', max_size=60).map(str.encode),
    st.integers(0, 3),
)
def test_any_bytes_give_finite_values_or_a_value_error(data, ndim):
    with contextlib.suppress(ValueError):
        assert np.isfinite(parse(data, ndim)).all()
