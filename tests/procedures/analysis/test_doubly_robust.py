import pytest

from benchmarks import robustness


@pytest.mark.parametrize("bent_outcome", [False, True])
@pytest.mark.parametrize("bent_care", [False, True])
def test_it_survives_either_wrong_model_but_not_both(bent_outcome, bent_care):
    found = robustness.estimates(robustness.cohort(bent_outcome, bent_care, 10_000, 0))
    truth = robustness.true_value(bent_outcome)
    missed = {name: abs(each.estimate - truth) > 3 * each.se for name, each in found.items()}
    assert missed == {"weighted": bent_care, "doubly-robust": bent_outcome and bent_care}
    assert found["doubly-robust"].se < 0.01 * truth
