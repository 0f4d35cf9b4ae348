"""What the checks add to an analysis, in processor time: on first use, and once compiled.

python -m benchmarks.checks_cost [SCENARIO] [PATIENTS]
"""

import sys
import time
import warnings

import jax
import numpy as np

import lsm
from benchmarks.checks import MEASURES
from benchmarks.markdown import markdown
from lsm.api.analyzing import make_settings
from lsm.procedures.analysis.pipeline import run
from lsm.procedures.checks.analysis import checked
from lsm.studies.clinic import FIT_OPTIONS


def seconds(visits: lsm.Visits) -> list[str]:
    clock = [time.process_time()]
    fit = lsm.fit(visits, 3, **FIT_OPTIONS)
    clock.append(time.process_time())
    record = run(visits, fit, make_settings(utility="quality", half_life=180), False)
    clock.append(time.process_time())
    checked(record)
    fitting, learning, checking = np.diff([*clock, time.process_time()])
    shares = checking / learning, checking / (fitting + learning)
    return [*(f"{x:.1f}" for x in (fitting, learning, checking)), *(f"{x:.0%}" for x in shares)]


if __name__ == "__main__":
    scenario, patients = [*sys.argv[1:], *["habit", "1000"][len(sys.argv) - 1 :]]
    jax.config.update("jax_enable_compilation_cache", False)
    warnings.simplefilter("ignore", lsm.ResultWarning)
    data = lsm.read_visits(lsm.simulate(scenario, patients=int(patients)), measures=MEASURES)
    header = "Run", "Fit, s", "Regime, s", "Checks, s", "Over the regime", "Over both"
    print(markdown(header, [[name, *seconds(data)] for name in ("First", "Compiled")]))
