"""A result in plain words."""

from lsm.core.bellman.criteria import HalfLife
from lsm.procedures.analysis.record import AnalysisRecord
from lsm.report.figures import time_unit


def value_unit(analysis: AnalysisRecord) -> str:
    criterion, unit = analysis.settings.criterion, time_unit(analysis.visits)
    if not isinstance(criterion, HalfLife):
        return str(criterion)
    return f"discounted {unit}, weighted by the utility (half-life {criterion.half_life:g})"
