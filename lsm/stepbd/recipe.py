"""From visits and medication records to the paper's treatments and utility."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lsm.data import cells, files
from lsm.data import visits as table
from lsm.data.encodings import check_guess
from lsm.data.missing import blank_codes
from lsm.data.names import find_column
from lsm.data.reading import read_visits
from lsm.data.times import read_times
from lsm.data.visits import Visits, require_visits
from lsm.errors import InputError, check_choice, listing, suggestion
from lsm.findings import Finding
from lsm.schema.labels import patient_key
from lsm.studies.bipolar import doses


def read(
    visits: files.Source,
    medications: files.Source,
    *,
    patient: str = "patient",
    time: str = "time",
    drug: str = "drug",
    dose: str = "dose",
    no_drug: str = "treatment",
    ignore: Collection[str] = (),
    drugs: Mapping[str, tuple[str, float, float]] | None = None,
    **options: Any,
) -> Visits:
    """Read the visits, with a `treatment` column made from the drugs prescribed at each.

    Rows for one drug at one visit add up. Of two drugs in one class, the higher level counts.

    Args:
        medications: A row for each drug prescribed at a visit: the patient, the time, the drug's
            brand or generic name, and its daily dose in mg.
        no_drug: What a visit with neither class gets: a `treatment` of its own, or a `blank`.
        ignore: Drugs of other classes. Any other unknown drug is an error.
        drugs: More drugs, each with its class (`A` or `M`) and the two ends of its medium dose.
        options: For `lsm.read_visits`.
    """
    check_choice("no_drug", no_drug, ("treatment", "blank"))
    name, encoding = options.pop("treatment", "treatment"), options.pop("encoding", None)
    notes: list[str] = []
    raw = files.read_cells(visits, [patient, time], notes, encoding, options.pop("sheet", None))
    if name in raw.cells:
        raise InputError(f"The visits already have a column {name!r}. Drop it, or rename it.")
    # Empty rows keep the file's row numbers in any error.
    frame = raw.cells.reindex(range(1, max(raw.cells.index, default=0) + 1))
    found = read_visits(frame, patient=patient, time=time, treatment=None, **options)
    for column in found.schema.columns:
        check_guess(found.table[column], raw.guess)
    raw = files.read_cells(medications, [patient, time, drug, dose], notes, encoding)
    records = pd.DataFrame(
        {
            each: cells.clean(raw.cells[find_column(each, raw.cells, " in the medications")])
            for each in (patient, time, drug, dose)
        }
    ).dropna(how="all")
    for column in records:
        check_guess(records[column], raw.guess)
    counts, _ = blank_codes(
        records, found.schema.missing, (patient, time), options.get("decimal"), {}
    )
    notes += [*found.notes, *(f"In the medications: {note}" for note in counts)]
    visit = _visit_of(records, found, options)
    levels = _levels(
        records[drug], records[dose], visit, len(found), _known(drugs), ignore, options
    )
    given = np.array(
        [None if np.isnan(row).any() else doses.label(map(int, row)) for row in levels]
    )
    given, warnings = given.astype(object), list(found.warnings)
    if unsure := int(pd.isna(given).sum()):
        message = f"A dose is blank at {unsure:,} visits, so their treatment is blank."
        warnings.append(Finding("blank-dose", message, visits=unsure))
    if count := int((given == doses.NO_DRUG).sum()):
        fate = "count as a 16th treatment" if no_drug == "treatment" else "have a blank treatment"
        message = f"{count:,} visits have no drug of either class. They {fate}."
        warnings.append(Finding("no-drug", message, visits=count))
        given[given == doses.NO_DRUG] = doses.NO_DRUG if no_drug == "treatment" else None
    present = tuple(each for each in (*doses.TREATMENTS, doses.NO_DRUG) if each in given)
    if not present:
        raise InputError("No visit has a known treatment. Check the medication records.")
    treated = found.table.assign(**{name: pd.Series(given, found.table.index, object)})
    schema = replace(found.schema, treatment=name, treatments=present)
    return Visits(treated, schema, tuple(dict.fromkeys(notes)), tuple(warnings))


def _visit_of(records: pd.DataFrame, visits: Visits, options: Any) -> np.ndarray:
    """The position of each record's visit."""
    patient, time = visits.schema.patient, visits.schema.time
    times = records[time]
    if len(records):
        times = read_times(
            times, options.get("dates"), options.get("decimal"), set(), [], records[patient]
        )
    ours, theirs = (
        pd.MultiIndex.from_arrays([cells.map_cells(who, patient_key), when])
        for who, when in ((visits.table[patient], visits.table[time]), (records[patient], times))
    )
    if ((found := ours.get_indexer(theirs)) < 0).any():
        problem = "in the medications is the time of none of that patient's visits."
        raise cells.cell_error(records[time], found < 0, problem)
    return found


def _known(extra: Mapping[str, Any] | None) -> dict[str, tuple[str, doses.Drug]]:
    known = {name: (names[0], drug) for names, drug in doses.DRUGS.items() for name in names}
    for name, about in (extra or {}).items():
        if len(about) != 3 or about[0] not in doses.CLASSES or not 0 < about[1] <= about[2]:
            raise InputError(f"{name!r} needs its class and medium dose, as in ('A', 20, 40).")
        generic = known.get(doses.drug_key(name), (name,))[0]
        same = [alias for alias, (each, _) in known.items() if each == generic]
        known |= dict.fromkeys([doses.drug_key(name), *same], (generic, doses.Drug(*about)))
    return known


def _levels(
    names: pd.Series,
    amounts: pd.Series,
    visit: np.ndarray,
    visits: int,
    known: dict[str, tuple[str, doses.Drug]],
    ignore: Collection[str],
    options: Any,
) -> np.ndarray:
    """Visits x classes. A blank dose leaves its class's level unknown."""
    keys = pd.Series(cells.map_cells(names, doses.drug_key, ""), names.index)
    skipped = {"none", *map(doses.drug_key, [ignore] if isinstance(ignore, str) else ignore)}
    used = ~(keys.isin(skipped) | (names.isna() & amounts.isna())).to_numpy()
    if (unknown := used & ~keys.isin(known).to_numpy()).any():
        problem = (
            f"is not in the dose tables.{suggestion(keys[unknown].iloc[0], list(known))} Correct, "
            f"`ignore` or add to `drugs` each of {listing(names[unknown].unique())}."
        )
        raise cells.cell_error(names, unknown, problem)
    amounts = amounts[used]
    mg = cells.require_numbers(amounts, cells.to_numbers(amounts, options.get("decimal"), set()))
    if (mg < 0).any():
        raise cells.cell_error(amounts, mg < 0, "is below zero. Give the daily dose in mg.")
    totals: dict[tuple[int, str, doses.Drug], float] = {}
    for row, key, amount in zip(visit[used], keys[used], mg.tolist(), strict=True):
        totals[row, *known[key]] = totals.get((row, *known[key]), 0) + amount
    levels = np.zeros((visits, len(doses.CLASSES)))
    for (row, _, drug), total in totals.items():
        at = row, doses.CLASSES.index(drug.kind)
        levels[at] = np.maximum(levels[at], total if np.isnan(total) else drug.level(total))
    return levels


def utility(
    visits: Visits,
    *,
    depression: str = "sumd",
    mania: str = "summ",
    ranges: Mapping[str, tuple[float, float]] | None = None,
) -> str:
    """The expression for 2 - SUMD - SUMM at the next visit, with each score scaled from 0 to 1.

    `ranges` gives a score's least and greatest possible values. By default a binomial measure runs
    from zero to its trials, and any other over its recorded values.
    """
    require_visits(visits)
    trials = {m.name: (0, m.trials) for m in visits.schema.measures if m.family == "binomial"}
    terms = []
    for name in (depression, mania):
        found, column = pd.Series(table.numbers(visits, name)), find_column(name, visits.table)
        least, most = (ranges or {}).get(name) or trials.get(column) or (found.min(), found.max())
        if not least <= found.min() < found.max() <= most:
            raise InputError(f"{name!r} must vary, within its range of {least:g} to {most:g}.")
        score = f"next.{column}" if column.isidentifier() else f"next.`{column}`"
        terms.append(f"{f'({score} - {least:g})' if least else score} / {most - least:g}")
    return " - ".join(["2", *terms])
