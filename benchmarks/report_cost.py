"""What the results of a paper add to a first analysis and its report, in processor time.

python -m benchmarks.report_cost
"""

import time
import warnings
from collections.abc import Callable
from typing import Any

import jax

import lsm
from benchmarks.markdown import markdown
from lsm.precision import in_float64
from lsm.procedures.results.clinical import BaselineSection
from lsm.procedures.results.methods import MethodsSection
from lsm.procedures.results.record import SECTIONS, ResultsRecord
from lsm.procedures.results.section import Section, Subject
from lsm.report.page import render
from lsm.studies.clinic import FIT_OPTIONS

ADDED = BaselineSection, MethodsSection


def seconds(work: Callable[[], Any]) -> tuple[float, Any]:
    start, found = time.process_time(), work()
    return time.process_time() - start, found


def analysed(visits: lsm.Visits) -> Subject:
    fit = lsm.fit(visits, 3, **FIT_OPTIONS)
    return Subject(lsm.analyze(visits, fit, utility="quality", half_life=180))


@in_float64
def page(subject: Subject, kinds: list[type[Section]]) -> str:
    sections = tuple(filter(None, (kind.of(subject) for kind in kinds)))
    return render(ResultsRecord("", True, True, False, subject.names, sections))


if __name__ == "__main__":
    jax.config.update("jax_enable_compilation_cache", False)
    warnings.simplefilter("ignore", lsm.ResultWarning)
    table = lsm.simulate("mortal", patients=600)
    data = lsm.read_visits(table, measures=["quality", "test:bernoulli"], terminal="died")
    analysing, made = seconds(lambda: analysed(data))
    rest = seconds(lambda: page(made, [each for each in SECTIONS if each not in ADDED]))[0]
    steps = {
        "What a default report adds": lambda: page(made, list(ADDED)),
        "Outcomes at two times, if asked for": lambda: made.analysis.outcomes([180, 365]),  # type: ignore[attr-defined]
    }
    rows = [["The analysis, and the rest of its report", f"{analysing + rest:.1f}", ""]]
    for title, step in steps.items():
        rows.append([title, f"{(own := seconds(step)[0]):.1f}", f"{own / (analysing + rest):.0%}"])
    print(markdown(["Work", "Seconds", "Longer by"], rows))
