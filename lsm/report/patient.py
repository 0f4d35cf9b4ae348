"""A page for one patient."""

import os
from typing import Any

from lsm.procedures.results.patient import gather_patient
from lsm.report import page


def write(analysis: Any, path: str | os.PathLike[str], visits: Any, patient: Any) -> None:
    target, found = page.checked_target(path), gather_patient(analysis, visits, patient)
    page.save(target, page.fill("patient", s=found, names=found.names))
