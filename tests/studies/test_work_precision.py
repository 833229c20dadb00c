import pytest

from frfno.studies.harness.timing import Timing
from frfno.studies.harness.work_precision import Point, seconds_at


def test_the_time_at_an_error_follows_the_cheapest_settings():
    settings = {8.0: 1.0, 4.0: 9.0, 2.0: 4.0, 0.5: 64.0}  # the second is beaten by the third
    timings = {error: Timing(t, t, t) for error, t in settings.items()}
    points = [Point("solver", "", error, t, t) for error, t in timings.items()]
    found = [seconds_at(points, "solver", error, "single") for error in (20, 4, 1.99, 1)]
    assert found == pytest.approx([1, 4, 4.04, 16], rel=1e-3)
    assert seconds_at(points, "solver", 0.4, "single") is None
