"""The test that a predictor passes, against draws of its estimated excess."""

import numpy as np
import pytest

from efgp_sklearn._numerics.solver.excess import passes

MOST, WORST = 0.08, 0.17


def estimates(truth, n_probes):
    return truth * np.random.default_rng(0).chisquare(n_probes, len(truth)) / n_probes


@pytest.mark.parametrize("n_probes", [16, 32])
def test_none_of_a_million_poor_predictors_passes_by_luck(n_probes):
    truth = np.geomspace(1e-3, 1, 10**6)
    excess = estimates(truth, n_probes)
    is_wrong = truth - excess > WORST
    assert (is_wrong & (excess <= MOST)).any()
    passed = passes(excess, MOST, WORST, n_probes)
    assert not (is_wrong & passed).any()
    assert passed[truth < 3e-3].all()


def test_good_predictors_need_no_more_for_being_many():
    excess = estimates(np.full(10**6, 0.04), 16)
    np.testing.assert_array_equal(passes(excess, MOST, WORST, 16), excess <= MOST)
