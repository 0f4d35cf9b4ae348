"""How many patients it takes to show a gain."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from lsm.api.study import Study
from lsm.errors import with_warnings
from lsm.findings import Finding, as_findings

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Power:
    """The result of `lsm.power`. `study` has every simulated cohort."""

    study: Study
    pilot_patients: int
    _of_pilot: tuple[str, ...] = ()

    @property
    def table(self) -> pd.DataFrame:
        """A row for each sample size, as in `Study.power`."""
        return self.study.power().drop(columns="scenario")

    @property
    def warnings(self) -> tuple[Finding, ...]:
        return as_findings([*self._small_pilot(), *self._of_pilot, *self.study.warnings])

    def _small_pilot(self) -> Iterator[Finding]:
        """A fitted model has some gain by chance alone, which a large enough cohort would show."""
        largest = (
            self.table.dropna().sort_values("patients").groupby(["criterion", "method"]).last()
        )
        margins = largest.width / 2 * np.sqrt(largest.patients / self.pilot_patients)
        if len(largest) and (largest.gain < margins).all():
            gain, margin = largest.gain.iloc[0], margins.iloc[0]
            sentence = (
                f"The fitted model's gain is {gain:.3g}, and the pilot's {self.pilot_patients:,} "
                f"patients fix it only to about ±{margin:.3g}. The real gain may be none, and the "
                "power far lower. Plan by the interval's width."
            )
            yield Finding("power-pilot-small", sentence, gain=gain, margin=margin)

    def plot(self) -> "Figure":
        """The power and the interval's width, against the number of patients."""
        from lsm.report.power_plots import plot_power  # matplotlib is slow to import.

        return plot_power(self.table)

    def __repr__(self) -> str:
        return with_warnings(self._headline(), self.warnings)

    def _headline(self) -> str:
        table = self.table
        same = [name for name in ("criterion", "method") if table[name].nunique() == 1]
        shown = table.drop(columns=same).to_string(index=False, float_format="{:.3f}".format)
        return f"The power to show a gain, in cohorts simulated from the fitted model.\n{shown}"
