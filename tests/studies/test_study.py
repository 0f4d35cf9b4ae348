import json
import shutil
from contextlib import nullcontext
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import lsm
from lsm.provenance import provenance
from lsm.storage import study_folder as store
from lsm.studies import replicate
from tests.studies.flares import Flares, quick

SAVED = Path(__file__).parents[1] / "saved"
AS_SAVED = {"patients": 100, "methods": ["latent-linear-deterministic"], "truth_patients": 5000}
OPTIONS = AS_SAVED | {"fit": {"restarts": 1}}


class Mine(lsm.Discounted):
    pass


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    lsm.study(Flares(), replicates=2, out=folder, **OPTIONS)
    return folder


def test_a_study_counts_the_checks_that_fail(folder, tmp_path):
    methods = {"checked": {"checks": True, "intervals": "gain"}, "unchecked": {"intervals": False}}
    options = OPTIONS | {"methods": methods, "criteria": lsm.Discounted(0.9)}
    study = lsm.study(Flares(), replicates=2, out=tmp_path, **options)
    assert study.checks().query("check == 'any'").fails.tolist() == [0]
    assert set(study.intervals().interval) == {"value", "observed_value", "gain"}
    whole = lsm.load(folder).rows.query("criterion == 'discounted 0.9' and replicate < 2")
    np.testing.assert_allclose(study.rows.gain_lower.dropna(), whole.gain_lower)
    saved = store.read_json(path := tmp_path / "replicates" / "flares.100.0.json")
    saved["rows"][0]["checks"] |= {"memory": "failed", "families": "untested"}
    store.write_json(path, saved)
    found = lsm.load(tmp_path).checks().set_index("check")
    assert set(found.method) == {"checked"} and (tmp_path / "checks.csv").exists()
    assert found.fails[["any", "memory", "families"]].tolist() == [0.5, 0.5, 0]
    assert found.replicates[["any", "memory", "families"]].tolist() == [2, 2, 1]
    assert lsm.load(folder).checks().empty and not (folder / "checks.csv").exists()
    with pytest.raises(lsm.InputError, match="needs its intervals"):
        options["methods"] = {"mine": {"checks": True, "intervals": False}}
        lsm.study(Flares(), replicates=2, out=tmp_path / "other", **options)


def test_new_replicates_do_not_compile_and_learn_the_best_regime(folder):
    traced = []

    def listen(event, seconds, **details):
        traced.extend([details] if event.endswith("jaxpr_to_mlir_module_duration") else [])

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        study = lsm.study(Flares(), replicates=12, out=folder, **OPTIONS)
        assert traced == []
        jax.jit(lambda x: x + 1)(1)
        assert traced
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    values, intervals = study.values(), study.intervals()
    assert values.replicates.tolist() == [12, 12] and (values.gap_closed > 0.9).all()
    assert study.rows.value_estimate.is_unique and (intervals.coverage >= 0.75).all()
    rows = study.rows[study.rows.criterion == "average"]
    mine = intervals.set_index(["criterion", "interval"]).loc["average", "gain"]
    care = study.truth.set_index(["criterion", "regime"]).long_run["average", "care"]
    assert mine.coverage == (rows.long_run - care).between(rows.gain_lower, rows.gain_upper).mean()
    assert mine.half_width == pytest.approx((rows.gain_upper - rows.gain_lower).mean() / 2)
    np.testing.assert_allclose(pd.read_csv(folder / "values.csv").long_run, values.long_run)
    assert [axes.get_title() for axes in study.plot().axes][1] == "flares, average"


@pytest.mark.slow
def test_a_replicate_is_what_a_user_would_get_from_the_same_cohort(folder):
    table = lsm.simulate(Flares(), patients=100, replicates=2)
    visits = lsm.read_visits(table[table.replicate == 1], measures=["x"])
    own = lsm.analyze(visits, lsm.fit(visits, 2), utility="-next.x", criterion=lsm.Average())
    row = lsm.load(folder).rows.set_index(["criterion", "replicate"]).loc["average", 1]
    found = row.value_estimate, row.gain_lower, row.optimal_value_upper
    assert found == pytest.approx(
        (own.value.estimate, own.gain.lower, own.optimal_value.upper), 0.01
    )


@pytest.mark.parametrize("states", [3, 4])
def test_fitted_beliefs_are_aligned_with_the_true_ones(states):
    true = np.eye(3)[np.random.default_rng(0).integers(3, size=50)]
    fitted = true[:, [2, 0, 1]] if states == 3 else true[:, [2, 0, 1, 0]] * [1, 0.5, 1, 0.5]
    np.testing.assert_allclose(fitted @ replicate._alignment(fitted, true), true, atol=1e-9)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"seed": 1}, "seed"),
        ({"patients": [100, 50]}, "patients"),
        ({"methods": {"latent-linear-deterministic": {"folds": 3}}}, "methods"),
        ({"criteria": [lsm.Discounted(0.8), lsm.Average()]}, "criteria"),
        ({"criteria": [lsm.Discounted(0.9, terminal_utility=0), lsm.Average()]}, "criteria"),
        ({"criteria": [Mine(0.9), lsm.Average()]}, "own_criteria"),
        ({"fit": {"restarts": 1, "lags": 0}}, "fit"),
        ({"rollout_patients": 9}, "rollout_patients"),
        ({"replicates": 1}, "can only grow"),
        ({"scenarios": Flares(0.71)}, "definition of flares"),
    ],
)
def test_resuming_with_other_settings_is_refused(folder, changes, message):
    before = {path: path.read_bytes() for path in folder.rglob("*.*")}
    with pytest.raises(lsm.InputError, match=f"other settings.*{message}"):
        lsm.study(**{"scenarios": Flares(), "replicates": 12, "out": folder} | OPTIONS | changes)
    assert before == {path: path.read_bytes() for path in folder.rglob("*.*")}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"fit": {"lag": 0}}, "Did you mean 'lags'"),
        ({"fit": {"restarts": 0}}, "restarts must"),
        ({"methods": {"mine": {"bases": "linear"}}}, "Did you mean 'basis'"),
        ({"methods": {"mine": {"policy": "random"}}}, "policy must"),
        ({"methods": {"mine": {"feasible": {"drug": "x > 0"}}}}, "cannot set 'feasible'"),
        ({"patients": [40, 40]}, "twice"),
        ({"criteria": 0.9}, "Each criterion"),
        ({"criteria": [Mine(0.9), lsm.Discounted(0.9)]}, "twice"),
        ({"criteria": lsm.Discounted(0.99999)}, "Lower the discount"),
        ({"utility": "x"}, "no other scenario takes one"),
        ({"scenario": {"../up": Flares()}}, "Name each scenario"),
        ({"workers": 2, "scheduler": "anywhere"}, "not both"),
    ],
)
def test_mistakes_are_refused_before_anything_is_written(tmp_path, changes, message):
    with pytest.raises(lsm.InputError, match=message):
        quick(tmp_path / "out", **changes)
    assert not (tmp_path / "out").exists()


def test_a_folder_with_other_files_is_refused(tmp_path):
    (tmp_path / "values.csv").write_text("mine")
    with pytest.raises(lsm.InputError, match="holds files but no study"):
        quick(tmp_path)


@pytest.mark.parametrize("version", range(1, store.VERSION + 1))
def test_every_format_version_still_opens_whole(version):
    saved = SAVED / f"study-{version}"
    study = lsm.load(saved)
    tables = {"rows": study.rows, "values": study.values(), "intervals": study.intervals()}
    for name, table in tables.items():
        expected = pd.read_csv(saved / f"{name}.csv").select_dtypes("number").dropna(axis=1)
        np.testing.assert_allclose(table[expected.columns].astype(float), expected, atol=1e-12)


def test_a_released_study_still_resumes(tmp_path):
    folder = Path(shutil.copytree(SAVED / "study-1", tmp_path / "copy"))
    saved = lsm.load(folder)
    same = "patients", "seed", "rollout_patients", "truth_patients", "replicates"
    options = {name: saved.settings[name] for name in same} | {
        "methods": list(saved.settings["methods"])
    }
    assert lsm.study(Flares(), out=folder, **options).rows.equals(saved.rows)


def test_a_released_study_is_continued_only_when_asked_and_then_says_so(tmp_path):
    folder = Path(shutil.copytree(SAVED / "study-1", tmp_path / "copy"))
    more = partial(lsm.study, Flares(), replicates=3, out=folder, **AS_SAVED)
    with pytest.raises(lsm.InputError, match=r"begun with lsm 0\.1\.0.*--allow-other-code"):
        more()
    assert lsm.load(folder).settings["replicates"] == 2
    with pytest.warns(lsm.ResultWarning, match="mixes results"):
        study = more(allow_other_code=True)
    assert study.provenance.lsm.tolist() == [*["0.1.0"] * 3, lsm.__version__]
    (finding,) = lsm.load(folder).warnings
    assert (finding.code, list(finding.figures["tasks"].values())) == ("study-mixed-code", [3, 1])
    assert json.loads((folder / "study.json").read_text())["version"] == store.VERSION


@pytest.mark.parametrize("file", ["study.json", "replicates/flares.100.1.json"])
@pytest.mark.parametrize(("part", "refused"), [("source", True), ("jax", True), ("pandas", False)])
def test_other_code_under_the_same_version_is_noticed(folder, tmp_path, file, part, refused):
    copy = Path(shutil.copytree(folder, tmp_path / "copy"))
    content = json.loads((copy / file).read_text())
    assert content["provenance"] == provenance()
    content["provenance"][part] = "another"
    (copy / file).write_text(json.dumps(content))
    (copy / "replicates/flares.100.0.json").unlink()
    with pytest.raises(lsm.InputError, match="another") if refused else nullcontext():
        assert len(store.open_folder(copy, store.read_manifest(copy))) == 1


def test_an_unfinished_or_damaged_folder_says_so(tmp_path):
    folder = Path(shutil.copytree(SAVED / "study-1", tmp_path / "copy"))
    first, second = sorted((folder / "replicates").iterdir())
    first.unlink()
    assert "1 replicates have not been run" in repr(lsm.load(folder))
    for damage in ("[{", "[{}]", "3"):
        second.write_text(damage)
        with pytest.raises(lsm.InputError, match=second.name):
            lsm.load(folder)
    shutil.rmtree(folder / "truth")
    assert "2 replicates have not been run" in repr(lsm.load(folder))
    manifest = json.loads((folder / "study.json").read_text())
    (folder / "study.json").write_text(json.dumps(manifest | {"version": store.VERSION + 1}))
    with pytest.raises(lsm.InputError, match="Upgrade"):
        lsm.load(folder)
