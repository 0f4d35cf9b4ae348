"""The paper's case study: its recipe for STEP-BD's records, and a simulated cohort of that shape.

STEP-BD itself is restricted. Nothing here comes from its patients.
"""

from lsm.stepbd.recipe import read, utility
from lsm.studies.bipolar.cohort import simulate
from lsm.studies.bipolar.doses import TREATMENTS, treatment_design
from lsm.studies.bipolar.scenario import COVARIATES, MEASURES, SCORES

__all__ = [
    "COVARIATES",
    "MEASURES",
    "SCORES",
    "TREATMENTS",
    "read",
    "simulate",
    "treatment_design",
    "utility",
]
