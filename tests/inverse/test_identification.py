import numpy as np
import pytest
from helpers import smooth

import frfno

U0, NU = smooth(65)


@pytest.fixture(scope="module")
def model():
    return frfno.load("burgers")


def test_orders_are_recovered_from_sparse_noisy_sensors(model):
    random = np.random.default_rng(0)
    observed = frfno.solve("burgers", U0, NU, 0.77, 0.61)
    observed += 0.01 * observed.std() * random.standard_normal(observed.shape)
    mask = random.random(observed.shape) < 0.1
    fit = frfno.identify(model, U0, NU, np.where(mask, observed, np.nan), mask=mask)
    assert (fit.alpha, fit.s) == pytest.approx((0.77, 0.61), abs=0.005)
    assert fit.misfit == pytest.approx(0.01, rel=0.25)
    assert not fit.at_edge


def test_standard_errors_match_the_scatter_over_noise(model):
    clean = model.predict(U0, NU, 0.8, 0.6)
    mask = np.random.default_rng(1).random(clean.shape) < 0.05
    observed = clean + 0.01 * np.random.default_rng(0).standard_normal((10, *clean.shape))
    fit = frfno.identify(model, np.stack([U0] * 10), NU, observed, mask=mask)
    for found, error, true in (fit.alpha, fit.alpha_error, 0.8), (fit.s, fit.s_error, 0.6):
        assert 0.5 < np.sqrt(np.mean(((found - true) / error) ** 2)) < 1.8


def test_an_optimum_at_the_edge_warns(model):
    with pytest.warns(frfno.ExtrapolationWarning, match="edge of the trained range"):
        assert frfno.identify(model, U0, NU, frfno.solve("burgers", U0, NU, 0.8, 0.3)).at_edge


@pytest.mark.parametrize(
    ("observed", "mask", "message"),
    [
        (U0[1:], None, "same nodes"),
        (U0 * np.nan, None, "finite"),
        (U0, 0 * U0, "at least 3"),
        (U0, U0, "mask"),
    ],
)
def test_bad_observations(model, observed, mask, message):
    with pytest.raises(ValueError, match=message):
        frfno.identify(model, U0, NU, observed, mask=mask)
