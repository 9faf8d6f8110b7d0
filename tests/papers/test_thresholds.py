"""The papers' R0 and thresholds against `reproduction_number` and `continuation`."""

import pytest
from numpy.testing import assert_allclose

from experiments.papers import thresholds

pytestmark = pytest.mark.slow


def test_the_printed_thresholds_hold():
    for name, printed, computed in thresholds.agreeing():
        digits = {"abs": 5e-5} if "Example 2" in name else {"rel": 1e-8}
        assert computed == pytest.approx(printed, **digits), name


def test_hoangs_number_is_not_that_of_the_next_generation():
    grown = [alpha / (alpha + 0.8 * beta) for alpha, beta in ((25, 70), (20, 80))]
    expected = [(-1.207742, grown[0] * 1.6 / 1.55), (3.228571, grown[1] * 9 / 1.4)]
    assert_allclose([row[1:] for row in thresholds.of_hoang()], expected, rtol=1e-6)
