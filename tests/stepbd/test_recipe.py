import pandas as pd
import pytest

import lsm
from lsm import stepbd

VISITS = pd.DataFrame(
    {"patient": "007", "time": [0, 10, 20], "sumd": [2, 6, 10], "summ": [0, 4, 1]}
)


def read(*first, **options):
    rows = [("007", 0, *each) for each in first] + [("007", t, "lithium", 900) for t in (10, 20)]
    medications = pd.DataFrame(rows, columns=["patient", "time", "drug", "dose"])
    return stepbd.read(VISITS, medications, measures=["sumd", "summ"], **options)


@pytest.mark.parametrize(
    ("drugs", "expected"),
    [
        ([("Prozac", 19.9)], "low A"),
        ([("fluoxetine HCl", 20)], "medium A"),
        ([("ESCITALOPRAM OXALATE", 20)], "medium A"),
        ([("Deseryl", 401)], "high A"),
        ([("Wellbutrin-XL", 100), ("Depakote ER", 2500)], "low A + high M"),
        ([("Lamictal", 50), ("Abilify", 20)], "medium M"),
        ([("Seroquel", 500), ("quetiapine", 400)], "high M"),
        ([("Zoloft", 0), ("Geodon", 40)], "low M"),
        ([("Zoloft", None), ("Geodon", 40)], None),
        ([], "no drug"),
        ([("none", None)], "no drug"),
    ],
)
def test_the_combination_at_a_visit(drugs, expected):
    found = read(*drugs)
    assert found.table.treatment.tolist() == [expected, "medium M", "medium M"]
    assert bool(found.warnings) == (expected in (None, "no drug"))


def test_the_combinations_are_numbered_as_in_the_paper():
    picks = [stepbd.TREATMENTS[number - 1] for number in (3, 4, 9, 13)]
    assert picks == ["high A", "low M", "low A + high M", "high A + low M"]
    assert stepbd.treatment_design().loc["low A + high M"].tolist() == [1, 0, 0, 0, 0, 1]


def test_an_unknown_drug_must_be_ignored_or_described():
    with pytest.raises(lsm.InputError, match=r"Row 1.*Did you mean 'lithium'"):
        read(("Lithum", 600))
    assert (
        read(("aspirin", "two"), ignore=["Aspirin"], no_drug="blank").table.treatment.iloc[0]
        is None
    )
    assert (
        read(("Cymbalta", 90), drugs={"cymbalta": ("A", 40, 60)}).table.treatment.iloc[0]
        == "high A"
    )


def test_files_with_dates_keep_their_row_numbers(tmp_path):
    (tmp_path / "v.csv").write_text(
        "Clinic\npatient;time;sumd\n1;13/01/2020;1,5\n\n1;01/02/2020;2\n"
    )
    (tmp_path / "m.csv").write_text(
        "Patient,Time,Drug,Dose\n1,2020-01-13,Zoloft,50\n1,2020-02-01,Zoloft,25\n"
    )
    found = stepbd.read(tmp_path / "v.csv", tmp_path / "m.csv").table
    assert found.treatment.to_dict() == {3: "medium A", 5: "low A"} and found.sumd[3] == 1.5
    (tmp_path / "m.csv").write_text("patient,time,drug,dose\n1,2020-01-14,Zoloft,50\n")
    with pytest.raises(lsm.InputError, match=r"Row 2.*none of that patient's visits"):
        stepbd.read(tmp_path / "v.csv", tmp_path / "m.csv")


def test_the_utility_scales_each_score_from_zero_to_one():
    assert stepbd.utility(read()) == "2 - (next.sumd - 2) / 8 - next.summ / 4"
    assert stepbd.utility(read(), ranges={"sumd": (0, 22)}) == "2 - next.sumd / 22 - next.summ / 4"
    with pytest.raises(lsm.InputError, match="within its range"):
        stepbd.utility(read(), ranges={"sumd": (0, 5)})


def test_the_encoding_and_missing_codes_hold_for_the_medications(tmp_path):
    text = "patient,time,drug,dose\n007,0,литий,900\n007,10,литий,999\n"
    (path := tmp_path / "m.csv").write_bytes(text.encode("cp1251"))
    options = {"drugs": {"литий": ("M", 800, 1000)}, "missing": 999}
    found = stepbd.read(VISITS, path, encoding="cp1251", **options)
    assert found.table.treatment.tolist() == ["medium M", None, "no drug"]
    with pytest.raises(lsm.InputError, match="--encoding"):
        stepbd.read(VISITS, path, **options)
