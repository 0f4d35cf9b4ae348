"""A bootstrap of the whole pipeline, by patient or by site, to cross-check the sandwich."""

from dataclasses import replace

import numpy as np
import pandas as pd

from lsm.data.reading import conform
from lsm.data.visits import Visits, only_visits, patient_codes, same_cells
from lsm.errors import InputError
from lsm.procedures.analysis.harm import limited
from lsm.procedures.analysis.learning import learn, prepare
from lsm.procedures.analysis.settings import Settings
from lsm.procedures.latent.fitting import fit_structure
from lsm.procedures.latent.record import FittedModel
from lsm.progress import progress_bar

_DRAW = "(site drawn)"


def draw(visits: Visits, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The patients of sites drawn with replacement, and the draw that each came with."""
    units = visits.units()
    site = np.arange(len(visits.patients)) if units is None else np.asarray(units.site)
    members = np.split(np.argsort(site, kind="stable"), np.cumsum(np.bincount(site))[:-1])
    chosen = [members[each] for each in rng.integers(len(members), size=len(members))]
    return np.concatenate(chosen), np.repeat(np.arange(len(chosen)), list(map(len, chosen)))


def resample(visits: Visits, drawn: np.ndarray, sites: np.ndarray | None = None) -> Visits:
    """The drawn patients, each copy a patient of its own, and each copy of a site a site."""
    codes = patient_codes(visits)
    counts, starts = np.bincount(codes)[drawn], np.searchsorted(codes, drawn)
    rows = np.concatenate([np.arange(s, s + n) for s, n in zip(starts, counts, strict=True)])
    ids = np.repeat(np.arange(len(drawn)), counts)
    table, schema = visits.table.iloc[rows].assign(**{visits.schema.patient: ids}), visits.schema
    if schema.cluster is None or sites is None:
        return Visits(table, schema)
    # A column of its own, as the site may be a covariate too.
    return Visits(table.assign(**{_DRAW: sites[ids]}), replace(schema, cluster=_DRAW))


def bootstrap(
    visits: Visits,
    fit: FittedModel | None,
    settings: Settings,
    replicates: int,
    seed: int,
    progress: bool | None,
) -> pd.DataFrame:
    if fit is not None:
        ours, theirs = (only_visits(each) for each in (visits, conform(fit.visits, visits.schema)))
        if not same_cells(ours, theirs):
            raise InputError(
                "The bootstrap refits the latent model, so it needs a fit to these same visits."
            )
    rows = []
    with progress_bar("Bootstrapping", replicates, progress) as advance:
        for replicate in range(replicates):
            rng = np.random.default_rng([seed, replicate])
            drawn, sites = draw(visits, rng)
            try:
                rows.append(
                    _replicate(
                        resample(visits, drawn, sites),
                        fit,
                        replace(settings, seed=int(rng.integers(2**31 - 1))),
                        drawn,
                    )
                )
            except InputError as error:
                rows.append({"converged": False, "error": str(error)})
            advance()
    return pd.DataFrame(rows, columns=["value", "observed_value", "gain", "converged", "error"])


def _replicate(
    visits: Visits, fit: FittedModel | None, settings: Settings, drawn: np.ndarray
) -> dict[str, object]:
    if fit is not None:
        # Starting at the fit keeps the states' labels, on which expressions may rely.
        fit = fit_structure(visits, fit.structure, fit.settings, progress=False, start=fit.model)
    learned = limited(learn(prepare(visits, fit, settings), groups=drawn), drawn)
    valued, care = learned.values(learned.problem)
    value, observed = valued.value.value, care.value
    return {
        "value": value,
        "observed_value": observed,
        "gain": value - observed,
        "converged": learned.converged,
    }
