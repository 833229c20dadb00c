import numpy as np
import pytest
import torch
from helpers import relative, smooth

import frfno

U0, NU = smooth((9, 12))
FUNCTIONS = [frfno.solve, frfno.propagate]


@pytest.mark.parametrize("function", FUNCTIONS)
@pytest.mark.parametrize("lead", [(), (1,), (3,), (3, 1)])
@pytest.mark.parametrize("convert", [np.float32, np.float64, torch.tensor])
def test_result_has_the_form_of_u0(function, lead, convert):
    u0 = convert(np.broadcast_to(U0, lead + U0.shape).copy())
    u = function("burgers", u0, NU, 0.8, 0.6)
    assert (type(u), u.dtype, u.shape) == (type(u0), u0.dtype, u0.shape)
    assert relative(u.reshape(-1, 9, 12)[-1], function("burgers", U0, NU, 0.8, 0.6)) < 1e-5


@pytest.mark.parametrize("function", FUNCTIONS)
@pytest.mark.parametrize("nu", [[0.5, 2.0], np.stack([NU, 2 * NU])])
def test_per_sample_values_match_separate_calls(function, nu):
    together = function("burgers", np.stack([U0, -U0]), nu, [0.6, 1.0], np.array([0.9, 0.4]))
    assert relative(together[1], function("burgers", -U0, nu[1], 1.0, 0.4)) < 1e-12


def test_awkward_arrays_are_accepted_and_left_alone():
    expected = frfno.solve("burgers", U0, NU, 0.8, 0.6)
    frozen = U0.copy()
    frozen.flags.writeable = False
    for u0 in (frozen, U0.astype(">f8"), np.asfortranarray(U0), U0[::-1].copy()[::-1], U0.tolist()):
        assert relative(frfno.solve("burgers", u0, NU, 0.8, 0.6), expected) == 0
        assert (np.asarray(u0) == smooth((9, 12))[0]).all()


@pytest.mark.parametrize("function", FUNCTIONS)
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"alpha": 0}, r"alpha=0 .*\(0, 2\]"),
        ({"alpha": 2.2}, r"alpha=2.2 .*\(0, 2\]"),
        ({"s": np.nan}, "s=nan"),
        ({"s": "half"}, "s must hold real numbers"),
        ({"alpha": [0.5, 0.6]}, "one per sample"),
        ({"nu": -1}, "nu=-1 .*positive"),
        ({"nu": -NU}, r"nu\[0, 0\]=-1.49"),
        ({"nu": NU.T}, r"nu has shape \(12, 9\)"),
        ({"u0": U0 * np.nan}, "u0.*finite"),
        ({"u0": U0 + 1}, "walls"),
        ({"u0": U0[0]}, "u0 has shape"),
        ({"u0": np.zeros((2, 3, 9, 12))}, "u0 has shape"),
        ({"u0": np.zeros((0, 9, 12))}, "empty"),
        ({"u0": np.zeros((3, 3))}, "too small"),
        ({"u0": U0 * 1j}, "real"),
        ({"steps": 0}, "steps=0"),
    ],
)
def test_bad_input_names_the_argument(function, change, message):
    with pytest.raises(ValueError, match=message):
        function("burgers", **{"u0": U0, "nu": NU, "alpha": 0.8, "s": 0.6, **change})
