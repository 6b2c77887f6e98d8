"""The short cut in the trials for the thresholds gives what the detector itself would."""

import numpy as np
import pytest

from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.signal.steering import Space
from tomosar_plugin.urban.bayesian import BayesianDetector, RoughL1, weigh_grades
from tomosar_plugin.urban.cfar import Batch, NullTrials
from tomosar_plugin.urban.orders import OrderFitter


def each_grade_in_full(samples, kz, space, fits, grades, _):
    return [BayesianDetector.weigh(samples, kz, space, fits, scores) for scores in grades]


@pytest.mark.parametrize("order", [0, 1, 2])
@pytest.mark.parametrize("axes", [1, 3])
def test_interpolated_evidence_is_that_of_the_detector(axes, order):
    rates = np.random.default_rng(0).uniform(-1, 1, (3, 29)) * [[0.16], [0.5], [0.4]]
    space = Space(rates[:axes], np.array([[-30.0, 170], [-16, 16], [-8, 8]])[:axes])
    orders, solver = OrderFitter(space, 3, 0.05), RoughL1(space, {}, Feedback())
    quick, full = (
        NullTrials(orders, solver, weigh, 1e-3).judge(Batch(order, 0, 400), Feedback()).weighed
        for weigh in (weigh_grades, each_grade_in_full)
    )
    for ours, theirs in zip(quick, full, strict=True):
        error = np.diff(ours.cost - theirs.cost, axis=0)[order, theirs.tried[order + 1]]
        assert abs(error.mean()) < 0.03  # A threshold that is off by this changes the rate by about 3%.
        assert error.std() < 0.2  # Scatter changes an exponential tail by half its variance: 2%.
        np.testing.assert_array_equal(ours.strength, theirs.strength)
