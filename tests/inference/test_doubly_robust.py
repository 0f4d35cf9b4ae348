import pytest

from benchmarks import robustness

# The standard errors are about 0.03.
PATIENTS, CLOSE, FAR = 10_000, 0.1, 0.2


@pytest.mark.parametrize("bent_outcome", [False, True])
@pytest.mark.parametrize("bent_care", [False, True])
def test_it_survives_either_wrong_model_but_not_both(bent_outcome, bent_care):
    found = robustness.estimates(robustness.cohort(bent_outcome, bent_care, PATIENTS, 0))
    truth = robustness.true_value(bent_outcome)
    errors = {name: abs(each.estimate - truth) for name, each in found.items()}
    if bent_outcome and bent_care:
        assert errors["doubly-robust"] > FAR
    else:
        assert errors["doubly-robust"] < 3 * found["doubly-robust"].se < 2 * CLOSE
    assert errors["weighted"] > FAR if bent_care else errors["weighted"] < CLOSE
