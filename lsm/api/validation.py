"""A saved regime on a new cohort."""

import os
from pathlib import Path

from lsm.errors import with_warnings
from lsm.procedures.clinical.validation import ValidationRecord
from lsm.procedures.results.section import Extras
from lsm.procedures.results.validation import gather_validation, verdict
from lsm.procedures.results.words import value_unit
from lsm.report import page
from lsm.report.folder import check_format, write_folder


class Validation(ValidationRecord):
    """The result of `Analysis.validate`.

    `value`, `observed_value` and `gain` are those of the new cohort, and so is any `harm`.
    `prediction` has the latent model's log-likelihood for each visit, in the fitted cohort and the
    new one. `cohorts` has both baseline tables, with their standardised differences.
    """

    def __repr__(self) -> str:
        lines = [self._headline(), *(f"Note: {note}" for note in self.notes)]
        return with_warnings("\n".join(lines), self.warnings)

    def _headline(self) -> str:
        level = 100 * self.analysis.settings.level
        return (
            f"Values are {value_unit(self.analysis)}, with {level:g}% intervals.\n"
            f"  Current care:  {self.observed_value}\n"
            f"  Saved regime:  {self.value}\n"
            f"  Gain:          {self.gain}\n{verdict(self)}"
        )

    def report(self, path: str | os.PathLike[str], *, simulated: bool = False) -> None:
        """Write one self-contained HTML page."""
        target = page.checked_target(path)
        page.save(target, page.render(gather_validation(self, Extras(simulated=simulated))))

    def export(self, folder: str | os.PathLike[str], plots: str = "svg") -> None:
        """Write the report, with each table as CSV and each plot as `svg` or `pdf`."""
        results = gather_validation(self, Extras())
        write_folder(Path(folder), None, results, export=check_format(plots))
