import numpy as np
import pytest

import lsm
from lsm import stepbd
from lsm.core.simulate.simulator import Given
from lsm.studies.bipolar import scenario
from lsm.studies.rollout import returns
from lsm.studies.running import patient_keys

ROLES = {"measures": stepbd.MEASURES, "covariates": stepbd.COVARIATES}


def test_the_records_give_back_the_simulated_treatments():
    table, visits = (
        lsm.simulate("stepbd", patients=200),
        stepbd.read(*stepbd.simulate(patients=200), **ROLES),
    )
    assert visits.table.treatment.tolist() == table.treatment.tolist()
    assert visits.schema.treatments == stepbd.TREATMENTS and len(visits.schema.variables) == 7
    assert table[["sumd", "summ"]].isna().mean().round(2).tolist() == [0.19, 0.36]
    assert table.sumd.equals(table.eval(stepbd.SCORES["sumd"])) and table.status.nunique() == 5
    assert table.patient.str.startswith("SIMULATED").all()


@pytest.mark.slow
def test_the_best_regime_nearly_matches_one_that_sees_the_mood():
    world = scenario.Bipolar.create()
    moves = np.einsum("g,agst->ast", scenario._GAP_CHANCES, world.matrices)
    chain = moves[world.advantages.argmax(axis=1), np.arange(5)]
    bound = np.linalg.matrix_power(chain, 500)[0] @ scenario.MOOD_UTILITY
    care, best = returns(
        world, [Given("care"), Given("best")], [lsm.Average()], patient_keys(0, 4000)
    )[:, 0, 0].mean(axis=1)
    assert 0.95 < (best - care) / (bound - care) < 1.01


@pytest.mark.slow
def test_the_pooled_regime_closes_most_of_the_gap(unwarned):
    visits = stepbd.read(*stepbd.simulate(patients=1000), **ROLES)
    completed = lsm.impute(visits, scores=stepbd.SCORES)
    design = stepbd.treatment_design()
    fit = lsm.fit(completed[0], 5, lags=0, covariance="diagonal", treatment_design=design)
    found = lsm.analyze(completed, fit, utility=stepbd.utility(visits), criterion=lsm.Average())
    truth = lsm.true_values("stepbd", found)
    print(found, truth, sep="\n")
    assert truth.gap_closed["learned"] >= 0.8
