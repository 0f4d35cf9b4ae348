import json
import zipfile
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lsm
from lsm.provenance import provenance
from lsm.storage import migrations, names
from lsm.storage.files import to_csv, write_files
from tests.saved.custom import CUSTOM

SAVED = Path(__file__).parents[1] / "saved"


def test_a_round_trip_keeps_everything(analysis, tmp_path):
    analysis.save(tmp_path / "deep" / "result.lsm")
    loaded = lsm.load(tmp_path / "deep")
    assert repr(loaded) == repr(analysis)
    assert (loaded.value, loaded.gain, loaded.overlap) == (
        analysis.value,
        analysis.gain,
        analysis.overlap,
    )
    pd.testing.assert_frame_equal(loaded.recommend(), analysis.recommend())
    pd.testing.assert_frame_equal(
        loaded.fit.summary(robust=True), analysis.fit.summary(robust=True)
    )
    assert loaded.evaluate("drug").gain == analysis.evaluate("drug").gain
    assert "z" not in loaded.visits.table and "z" not in loaded.fit.visits.table


@pytest.mark.parametrize("version", range(1, migrations.VERSION + 1))
def test_every_format_version_still_opens_whole(version, unwarned):
    expected = json.loads((SAVED / f"version-{version}.json").read_text())
    for name, known in expected.items():
        loaded = fit = lsm.load(SAVED / f"version-{version}-{name}.lsm", custom=CUSTOM)
        if "value" in known:
            for key in ("value", "observed_value", "gain", "optimal_value"):
                assert asdict(getattr(loaded, key)) == pytest.approx(known[key])
            table = loaded.recommend(loaded.visits.table).filter(regex="probability|belief")
            np.testing.assert_allclose(table.mean(), known["mean_recommendation"], rtol=1e-9)
            fit = loaded.fit
        if "drug" in known:
            value = loaded.evaluate("drug").value
            # Before format 3, a sticky value model made no room for a regime's first choice.
            slack = value.se if version < 3 and loaded.decisions.sticky else 1e-6
            assert value.estimate == pytest.approx(known["drug"], abs=slack)
        if fit is not None:
            assert fit.score(loaded.visits) == pytest.approx(known["log_likelihood"])
            assert fit.rates().se.tolist() == pytest.approx(known["rate_errors"], nan_ok=True)


def test_the_fixtures_hold_every_saved_class():
    files = SAVED.glob("version-*.lsm")
    manifests = "".join(zipfile.Path(path, "manifest.json").read_text() for path in files)
    assert [name for name in names.CLASSES if f'"type": "{name}"' not in manifests] == []


def test_saving_never_replaces_an_unrelated_file(fitted, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(lsm.InputError, match="not a saved result"):
        fitted.save(tmp_path / "notes.txt")
    assert (tmp_path / "notes.txt").read_text() == "mine"
    fitted.save(tmp_path / "fit.lsm")
    fitted.save(tmp_path / "fit.lsm")
    assert lsm.load(tmp_path / "fit.lsm").log_likelihood == fitted.log_likelihood


def test_saving_replaces_a_damaged_result(fitted, tmp_path):
    whole, path = (SAVED / "version-2-fit.lsm").read_bytes(), tmp_path / "fit.lsm"
    for damaged in (whole[: len(whole) // 2], whole[:-30] + bytes(30)):
        path.write_bytes(damaged)
        fitted.save(path)
        assert lsm.load(path).log_likelihood == fitted.log_likelihood
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as other:
        other.writestr("manifest.json", '{"format": "another program"}')
    with pytest.raises(lsm.InputError, match="not a saved result"):
        fitted.save(path)


def test_a_failed_write_changes_nothing(tmp_path):
    (tmp_path / "old").write_text("old")
    with pytest.raises(lsm.InputError, match="Cannot write"):
        write_files({tmp_path / "old": b"new", tmp_path / "old" / "impossible": b""})
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 99}, "Upgrade lsm"),
        ({"format": "other"}, "not a saved result"),
        (
            {"content": {"type": "Fit", "fields": {"visits": {"type": "system", "fields": {}}}}},
            "damaged",
        ),
    ],
)
def test_foreign_manifests_are_refused(tmp_path, change, message):
    with zipfile.ZipFile(tmp_path / "x.lsm", "w") as file:
        file.writestr(
            "manifest.json", json.dumps({"format": "lsm", "version": 1, "content": {}, **change})
        )
    with pytest.raises(lsm.InputError, match=message):
        lsm.load(tmp_path / "x.lsm")


@given(st.floats(0, 1), st.binary(max_size=4), st.booleans())
def test_a_damaged_file_opens_unchanged_or_says_so(tmp_path_factory, where, junk, truncate):
    original = SAVED / "version-1-latent.lsm"
    content, path = original.read_bytes(), tmp_path_factory.getbasetemp() / "damaged.lsm"
    at = int(where * len(content))
    path.write_bytes(content[:at] + junk + (b"" if truncate else content[at + len(junk) :]))
    try:
        loaded = lsm.load(path)
    except lsm.InputError:
        return
    assert loaded.value == lsm.load(original).value


JSON = st.recursive(
    st.none() | st.integers() | st.floats() | st.sampled_from(["x", *names.CLASSES]),
    lambda inner: (
        st.lists(inner, max_size=2)
        | st.dictionaries(
            st.sampled_from(["array", "tuple", "dict", "type", "fields", "code", "class"]),
            inner,
            max_size=2,
        )
    ),
    max_leaves=4,
)


@given(st.lists(st.integers(0, 99), max_size=9), JSON, st.sampled_from(["1-latent", "2-pooled"]))
def test_any_manifest_gives_a_result_or_a_clear_error(tmp_path_factory, steps, entry, name):
    path = tmp_path_factory.getbasetemp() / "edited.lsm"
    with zipfile.ZipFile(SAVED / f"version-{name}.lsm") as old, zipfile.ZipFile(path, "w") as new:
        manifest = json.loads(old.read("manifest.json"))
        parent, key = manifest, "content"
        for step in steps:
            if parent[key] and isinstance(node := parent[key], dict | list):
                keys = list(node) if isinstance(node, dict) else range(len(node))
                parent, key = (
                    node,
                    "fields" if "fields" in keys and step else keys[step % len(keys)],
                )
        parent[key] = entry
        for member in old.namelist():
            new.writestr(
                member, json.dumps(manifest) if member == "manifest.json" else old.read(member)
            )
    try:
        loaded = lsm.load(path)
    except lsm.InputError:
        return
    assert "Gain" in repr(loaded)


def test_rules_that_version_1_sorted_are_put_back_in_order():
    rules = {"dict": [["rest", "x < 0"], ["drug", True]]}
    settings = {"type": "Settings", "fields": {"regimes": {"dict": [["mine", rules]]}}}
    fields = {"regime": {"dict": rules["dict"][::-1]}, "regime_name": "mine", "settings": settings}
    migrations.migrate({"type": "Analysis", "fields": fields}, 1)
    assert fields["regime"] == rules


def test_a_sticky_value_from_before_the_correction_is_doubted():
    sticky, other = (lsm.load(SAVED / f"version-2-{name}.lsm") for name in ("sticky", "robust"))
    assert "Repeat the analysis" in sticky.warnings[0] and "Repeat" not in repr(other)


def test_what_version_2_added_is_kept():
    pooled, planned = (lsm.load(SAVED / f"version-2-{name}.lsm") for name in ("pooled", "planned"))
    assert len(pooled.imputations) == 2 and pooled.fit.names == ("well", "ill")
    assert planned.settings.method == "planning" and planned.fit.posterior.vectors.shape == (
        2,
        20,
        11,
    )


@pytest.mark.slow
def test_a_result_saved_without_its_folds_still_gets_a_tree(unwarned):
    old = lsm.load(SAVED / "version-1-latent.lsm")
    with pytest.warns(lsm.ResultWarning) as caught:
        tree = old.tree()
    assert any("learned again" in str(each.message) for each in caught)
    chosen = "utility", "criterion", "policy", "feasible", "value_degree"
    goal = {name: getattr(old.settings, name) for name in chosen}
    # It keeps its twelve bumps. A new radial basis would have fewer for so few visits.
    again = lsm.analyze(old.visits, old.fit, basis=old._basis, **goal).tree()
    assert tree.value.estimate == pytest.approx(again.value.estimate)


def test_labels_stay_text_in_a_spreadsheet():
    table = pd.DataFrame({"=id": ["=1+1", "-2", "@x", "007"], "x": [-1.5, 0, 1, 2]})
    assert to_csv(table).splitlines() == ["'=id,x", "'=1+1,-1.5", "-2,0.0", "'@x,1.0", "007,2.0"]


@pytest.mark.parametrize(
    "path",
    [
        ("learned", "fields", "influence"),
        ("learned", "fields", "value"),
        ("current_care", "fields", "doubt"),  # As format 3 names them.
        ("current_care", "fields", "leverage"),
        ("optimal_value", "fields", "lower"),
        ("settings", "fields", "level"),
        ("warnings",),
    ],
)
def test_an_analysis_that_could_not_be_shown_is_refused(tmp_path, path):
    with zipfile.ZipFile(SAVED / "version-3-planned.lsm") as saved:
        members = {name: saved.read(name) for name in saved.namelist()}
    manifest = json.loads(members["manifest.json"])
    holder = manifest["content"]["fields"]
    for key in path[:-1]:
        holder = holder[key]
    holder[path[-1]] = None
    with zipfile.ZipFile(tmp_path / "x.lsm", "w") as file:
        for name, content in (members | {"manifest.json": json.dumps(manifest)}).items():
            file.writestr(name, content)
    with pytest.raises(lsm.InputError, match="damaged"):
        lsm.load(tmp_path / "x.lsm")


@given(st.lists(st.floats(), min_size=1), st.sampled_from([["x"], ["x", "y"]]))
def test_numbers_are_written_as_pandas_writes_them(numbers, names):
    table = pd.DataFrame(dict.fromkeys(names, numbers))
    assert to_csv(table) == table.to_csv(index=False, lineterminator="\n")


def test_a_long_table_is_written_in_parts_that_join(monkeypatch):
    monkeypatch.setattr("lsm.storage.files._ROWS", 2)
    table = pd.DataFrame({"id": list("abcde"), "x": [0.1, np.nan, 3, 1e-9, 5], "n": range(5)})
    for rows in (table, table[:4], table[:0]):
        assert to_csv(rows) == rows.to_csv(index=False, lineterminator="\n")


def test_a_result_keeps_its_maker_when_it_is_saved_again(analysis, tmp_path):
    analysis.save(tmp_path / "new.lsm")
    new = lsm.load(tmp_path / "new.lsm")
    assert new.made_by == new.fit.made_by == provenance()
    lsm.load(SAVED / "version-2-pooled.lsm").save(tmp_path / "old.lsm")
    old = lsm.load(tmp_path / "old.lsm")
    for each in (old, old.fit, *old.imputations):
        assert each.made_by == {"lsm": "0.1.0"}


@dataclass(frozen=True)
class Impatient(lsm.Criterion):
    rate: float = 0.1


def test_a_users_criterion_is_saved_by_name_with_its_fields(analysis, tmp_path):
    criterion = Impatient(0.3, terminal_utility={None: 0.0})
    replace(analysis, settings=replace(analysis.settings, criterion=criterion)).save(tmp_path)
    assert lsm.load(tmp_path, custom={"Impatient": Impatient}).settings.criterion == criterion
    with pytest.raises(lsm.InputError, match="your own 'Impatient'"):
        lsm.load(tmp_path)


def test_what_version_4_added_is_kept():
    found = lsm.load(SAVED / "version-4-endings.lsm")
    assert found.settings.criterion.terminal_utility == {"transplant": 5, None: -1}
    assert found.model_check.se > 0 and found.made_by["lsm"] == "0.2.0"
    assert found.findings and "uncoded" not in [each.code for each in found.findings]
    assert "later visits" in found.notes[0]
