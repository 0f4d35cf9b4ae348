import html
import inspect
import io
import json
import re
import shlex
import subprocess
import sys
import time
import warnings
from dataclasses import fields
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm
from typer.testing import CliRunner

import lsm
from lsm import progress
from lsm.cli import flags, main, parsing
from lsm.cli.commands import app
from lsm.cli.options import OF_REGIME, TABLES
from lsm.procedures.results.repeat import python_code
from lsm.provenance import provenance
from tests import cohorts, competing, references

DATA = Path(__file__).parents[3] / "shared" / "data"
needs_real_data = pytest.mark.skipif(not DATA.is_dir(), reason="the real data are not here")
ANALYZE = ["--states", "2", "--measure", "x", "--utility", "-next.x", "--discount", "0.8"]
RELEASED_KEYS = """patients visits states classes events parameters log_likelihood aic bic
    state_names converged value observed_value gain optimal_value method estimator unit answer
    imputations overlap tree warnings notes options command version sha256"""


@pytest.fixture
def command(monkeypatch, capsys, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("lsm.report.figures.as_file", lambda *_: b"")  # tests/report draws them.
    cohorts.two_states().to_csv("visits.csv", index=False)

    def run(*arguments, code=0):
        monkeypatch.setattr(sys, "argv", ["lsm", *map(str, arguments)])
        with pytest.raises(SystemExit) as stopped:
            main()
        printed = capsys.readouterr()
        assert stopped.value.code == code, printed.err
        return printed

    return run


def summary(folder="out"):
    return json.loads(Path(folder, "summary.json").read_text())


def test_help_and_import_do_not_load_jax():
    program = "import sys, lsm.cli\ntry: lsm.cli.main()\nfinally: assert 'jax' not in sys.modules"
    done = subprocess.run(
        [sys.executable, "-c", program, "analyze", "--help"], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "feasible" in done.stdout


@pytest.mark.parametrize("width", [38, 58, 78])
def test_help_keeps_words_whole_at_any_width(width):
    def shown(columns):
        return CliRunner().invoke(app, ["analyze", "--help"], terminal_width=columns).output

    text = shown(width)
    assert max(map(len, text.splitlines())) <= width and "bool" not in text.casefold()
    assert "linear|quadratic|radial" in text and "deterministic," in text
    assert re.findall(r"\w+", text) == re.findall(r"\w+", shown(1000))


def test_progress_begins_before_the_slow_imports():
    block = "import sys; sys.modules.update(jax=None, pandas=None); import lsm.cli; lsm.cli.main()"
    arguments = [sys.executable, "-c", block, "recommend", "out", "visits.csv"]
    done = subprocess.run(arguments, capture_output=True, text=True)
    assert done.stderr.startswith("Loading the libraries...\nTraceback") and not done.stdout


def test_a_long_stage_shows_signs_of_life_but_no_flood(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_PAUSES", (0.05, 60))
    with progress.command(), progress.progress_bar("Counting", 2000, None) as advance:
        for _ in range(1000):
            advance()
        time.sleep(0.3)
    assert re.fullmatch(r"Counting...\n  still working .*% done\n", capsys.readouterr().err)
    with progress.progress_bar("Counting", 1, None):
        progress.stage("Outside a command")
    assert capsys.readouterr() == ("", "")


def test_every_public_name_exists():
    for module in (lsm, lsm.core, lsm.plots, lsm.stepbd):
        assert all(hasattr(module, name) for name in module.__all__)


def test_analyze_then_recommend(command, analysis):
    printed = command("analyze", "visits.csv", *ANALYZE, "--out", "out")
    found = summary()
    assert (found["patients"], found["visits"], found["converged"], found["warnings"]) == (
        100,
        1500,
        True,
        [],
    )
    assert found["log_likelihood"] == pytest.approx(analysis.fit.log_likelihood)
    assert found.keys() >= set(RELEASED_KEYS.split()) and found["made_by"] == provenance()
    assert found["options"].items() >= {"measure": ["x"], "terminal-utility": 0.0}.items()
    for name in ("value", "observed_value", "gain", "optimal_value"):
        for key in ("estimate", "lower", "upper"):
            assert found[name][key] == pytest.approx(
                getattr(getattr(analysis, name), key), abs=1e-4
            )
    stages = "Loading.*Reading.*fitting.*standard errors.*Learning.*report"
    assert re.match(stages, printed.err, re.S) and str(analysis.gain) in printed.out
    assert str(analysis.gain) in Path("out/report.html").read_text()
    pd.testing.assert_frame_equal(pd.read_csv("out/beliefs.csv"), analysis.fit.beliefs(), atol=1e-6)
    table = pd.read_csv(io.StringIO(command("recommend", "out", "visits.csv").out))
    pd.testing.assert_frame_equal(table, analysis.recommend(), atol=1e-6)

    Path("new.csv").write_text("patient,time,treatment,x\n007,0,,2.5\n008,0,,-999\n009,0,,\n")
    rows = command("recommend", "out", "new.csv", "--missing", "-999").out.splitlines()
    assert rows[1].startswith("007,0,drug,1.0,0.0,") and rows[2][3:] == rows[3][3:]


def test_the_reports_command_repeats_a_fit_with_codes_and_no_treatment(command, tmp_path):
    table = cohorts.two_states()[["patient", "time", "x"]].rename(columns={"x": "it's $x"})
    table.iloc[[7, 70], 2] = -999, 99
    table.to_csv("my visits.csv", index=False)
    codes = "--missing", "-999", "--missing", "it's $x=99"
    fit = "fit", tmp_path / "my visits.csv", "--states", 2, "--no-treatment", *codes
    printed = command(*fit, "--out", tmp_path / "out")
    page, saved = Path("out/report.html").read_text(), lsm.load("out")
    assert saved.visits.table["it's $x"].isna().sum() == 2 and not saved.warnings
    assert saved.rates().columns[0] == "from" and "Treatment" not in page
    texts = [printed.err, *(path.read_text() for path in Path("out").glob("*.[chj]*"))]
    assert not re.search(rf"\bnone\b|{re.escape(tmp_path.name)}", "".join(texts), re.I)

    program, *words = shlex.split(html.unescape(re.search('"repeat">(.*)</pre>', page)[1]))
    command(*words)
    assert program == "lsm" and summary("lsm-repeat") == summary()
    with pytest.raises(lsm.InputError, match="visits have none"):
        lsm.analyze(saved.visits, saved, utility="1", criterion=lsm.Average())


@pytest.mark.slow
def test_one_state_is_the_baseline_without_latent_states(command, visits):
    command("analyze", "visits.csv", *ANALYZE, "--states", "1", "--out", "out")
    baseline = lsm.analyze(visits, None, utility="-next.x", criterion=lsm.Discounted(0.8))
    assert summary()["value"]["estimate"] == pytest.approx(baseline.value.estimate)


def test_default_measures_leave_out_columns_with_other_roles(command):
    frame = pd.read_csv("visits.csv")
    frame.assign(chance=0.5, outcome=frame.z, z=None).to_csv("roles.csv", index=False)
    roles = ["--utility", "outcome", "--propensity", "chance", "--feasible", "drug: open >= 0"]
    printed = command("analyze", "roles.csv", "--states", "2", "--average", *roles, "--out", "out")
    assert "Gaussian measures: 'x'." in printed.err


def test_fit_with_a_design_and_labels_that_look_like_code(command):
    labels = {"drug": "<script>alert(1)</script>", "rest": "=1+1"}
    pd.read_csv("visits.csv").replace(labels).to_csv("odd.csv", index=False)
    Path("design.csv").write_text(f"treatment,dose\n{labels['drug']},10\n{labels['rest']},0\n")
    command(
        "fit",
        "odd.csv",
        "--states",
        "2",
        "--measure",
        "x",
        "--treatment-design",
        "design.csv",
        "--out",
        "out",
    )
    assert "value" not in summary() and summary()["converged"]
    page, table = Path("out/report.html").read_text(), pd.read_csv("out/parameters.csv")
    assert "<script>" not in page and "&lt;script&gt;" in page
    assert "'=1+1" in table.of.tolist()
    rates = table[table.parameter == "rate"].estimate.to_numpy()
    np.testing.assert_allclose(table[table.of == "dose"].estimate ** 10, rates[2:] / rates[:2])
    assert "Run lsm analyze" in command("recommend", "out", "odd.csv", code=2).err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["analyze", "absent.csv", *ANALYZE], "Cannot read absent.csv"),
        (["analyze", "visits.csv", *ANALYZE, "--average"], "one criterion"),
        (["analyze", "visits.csv", *ANALYZE[:-2]], "one criterion"),
        (["analyze", "visits.csv", *ANALYZE, "--utility", "next.y"], "no column 'y'"),
        (["analyze", "visits.csv", *ANALYZE, "--feasible", "x > 0"], "TREATMENT: EXPRESSION"),
        (["analyze", "visits.csv", *ANALYZE, "--discount", "1"], "below 1"),
        (["analyze", "visits.csv", *ANALYZE[:-2], "--average", "--horizon", "9"], "no horizon"),
        (["analyze", "visits.csv", *ANALYZE, "--horizon", "0"], "above 0"),
        (["analyze", "visits.csv", *ANALYZE, "--cost", "2"], "TREATMENT=X"),
        (["analyze", "visits.csv", *ANALYZE, "--cost", "z=1", "--cost", "z=2"], "'z' twice"),
        (["analyze", "visits.csv", *ANALYZE, "--cost", "z=1"], "'z', which is no treatment"),
        (["analyze", "visits.csv", *ANALYZE, "--no-treatment"], "use lsm fit"),
        (["fit", "visits.csv", "--states", "2", "--no-treatment", "--treatment", "z"], "cannot go"),
        (["fit", "visits.csv", "--states", "0"], "states must be"),
        (["fit", "visits.csv", "--states", "2", "--patient", "id"], "no column 'id'"),
        (["simulate", "markov", "--patients", "0"], "patients must be"),
        (["simulate", "markof", "--patients", "9"], "neither a saved fit nor one of 'markov'"),
        (["study", "null", "--patients", "9", "--replicates", "2", "--method", "x"], "A method"),
    ],
)
def test_mistakes_exit_with_2_and_write_nothing(command, arguments, message):
    printed = command(*arguments, "--out", "out", code=2)
    assert message in printed.err and not printed.out and not Path("out").exists()


def test_unrelated_files_are_never_replaced(command):
    Path("out").mkdir()
    Path("out/report.html").write_text("my thesis")
    assert (
        "not from an earlier run"
        in command("fit", "visits.csv", "--states", "2", "--out", "out", code=2).err
    )
    assert "not a writable folder" in command("demo", "--out", "visits.csv/inside", code=2).err
    assert "no saved result" in command("recommend", "out", "visits.csv", code=2).err
    assert Path("out/report.html").read_text() == "my thesis"

    simulate = ["simulate", "markov", "--patients", "200", "--seed", "1", "--out", "visits.csv"]
    assert "--force" in command(*simulate, code=2).err
    command(*simulate, "--force")
    command(*simulate)
    pd.testing.assert_frame_equal(
        pd.read_csv("visits.csv"), lsm.simulate("markov", patients=200, seed=1)
    )


def test_a_saved_fit_can_be_simulated(command, fitted):
    fitted.save("cohort.lsm")
    command("simulate", "cohort.lsm", "--patients", "30", "--out", "new.csv")
    pd.testing.assert_frame_equal(pd.read_csv("new.csv"), lsm.simulate(fitted, patients=30))


@pytest.mark.slow
def test_a_saved_fit_can_be_studied(command, fitted):
    fitted.save("cohort.lsm")
    study = ["study", "cohort.lsm", "--patients", "60", "--replicates", "2", "--out", "study"]
    study += ["--method", "plain-linear-deterministic", "--states", "1", "--discount", "0.8"]
    study += ["--truth-patients", "300"]
    assert "needs a utility" in command(*study, code=2).err
    assert "simulated" in command(*study, "--utility", "-next.x").out
    values = pd.read_csv("study/values.csv").iloc[0]
    assert (values.scenario, values.replicates, values.failed) == ("cohort", 2, 0)
    assert values.long_run > lsm.load("study").truth.long_run.item() + 0.3
    assert "definition of cohort" in command(*study, "--utility", "next.x", code=2).err


def test_imputed_scores_names_and_the_pooled_outputs(command):
    table, rng = cohorts.two_states(), np.random.default_rng(0)
    table["a"] = rng.normal(size=len(table))
    table["b"], table["status"] = table.x - table.a, np.where(table.x > 0, "ill", "well")
    table.loc[rng.random(len(table)) < 0.1, ["a", "x"]] = np.nan
    table.to_excel("visits.xlsx", index=False)
    blanks = "--impute", 2, "--score", "x = a + b", "--status", "status"
    printed = command("analyze", "visits.xlsx", *ANALYZE, *blanks, "--out", "out")
    found, saved = summary(), lsm.load("out")
    assert found["imputations"] == 2 and found["state_names"] == ["well", "ill"]
    assert (
        found["gain"]["se"] == saved.gain.se
        and found["tree"]["text"].splitlines()[0] in printed.out
    )
    np.testing.assert_allclose(pd.read_csv("out/parameters.csv").se, saved.parameters().se)
    assert (saved.parameters().se != saved.fit.summary().se).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--score", "x = z"], "need --impute"),
        (["--impute", 2, "--score", "x"], "COLUMN = EXPRESSION"),
        (["--impute", 2, "--bayes"], "Choose one of"),
        (["--imputed", "visits.csv"], "at least 2"),
        (["--imputed", "visits.csv", "--imputed", "short.csv"], "In short.csv"),
        (["--state-name", "well"], "2 different names"),
        (["--status", "mood"], "no column 'mood'"),
        (["--draws", 0], "draws must be"),
    ],
)
def test_clashing_options_are_refused_before_the_fit(command, options, message):
    cohorts.two_states().iloc[1:].to_csv("short.csv", index=False)
    assert (
        message in command("analyze", "visits.csv", *ANALYZE, *options, "--out", "out", code=2).err
    )


def test_compare_states(command):
    printed = command("compare-states", "visits.csv", "--measure", "x", "--states", "1-2")
    assert pd.read_csv(io.StringIO(printed.out)).set_index("states").bic.idxmin() == 2


@pytest.mark.slow
def test_planning_with_a_posterior_then_without(command):
    command(
        "analyze", "visits.csv", *ANALYZE, "--method", "planning", "--draws", 100, "--out", "out"
    )
    found = summary()
    assert (
        found["value"]["lower"] < found["posterior"]["value"]["estimate"] < found["value"]["upper"]
    )
    assert (
        "The Bayesian fit" in Path("out/report.html").read_text()
        and Path("out/posterior.csv").exists()
    )
    table = pd.read_csv(io.StringIO(command("recommend", "out", "visits.csv", "--bayes").out))
    assert ((table.best_drug > 0.5) == (table.recommended == "drug")).mean() > 0.95
    command("analyze", "visits.csv", *ANALYZE, "--estimator", "doubly-robust", "--out", "out")
    assert summary()["estimator"] == "doubly-robust" and not Path("out/posterior.csv").exists()
    assert "no posterior" in command("recommend", "out", "visits.csv", "--bayes", code=2).err


@pytest.mark.slow
def test_no_treatment_can_be_compared_sampled_and_simulated(command):
    table = cohorts.two_states()[["patient", "time", "x"]]
    table.assign(x=table.x.mask(table.index == 100, -999)).to_csv("bare.csv", index=False)
    options = "bare.csv", "--no-treatment", "--states", 2
    assert "-999 in row 102" in command("compare-states", *options).err
    command("fit", *options, "--missing", -999, "--draws", 50, "--out", "out")
    written = [Path("out", name).read_text() for name in ("posterior.csv", "report.html")]
    assert not re.search(r"\bnone\b|rate_spread|each treatment|under treatment", "".join(written))
    command("simulate", "out", "--patients", 5, "--out", "new.csv")
    assert pd.read_csv("new.csv").columns.tolist() == ["patient", "time", "x"]


@pytest.mark.slow
def test_demo(command):
    printed, found = command("demo"), summary("lsm-demo")
    assert found["converged"] and found["gain"]["lower"] > 5
    assert not found["warnings"] and f"Note: {found['notes'][-1]}" in printed.err
    assert found["command"] == "lsm demo --out lsm-repeat"
    assert "simulated data" in Path("lsm-demo/report.html").read_text()


@pytest.mark.slow
@needs_real_data
def test_methadone(command):
    command(
        *("analyze", DATA / "ctn0027_methadone.csv", "--patient", "id", "--time", "day"),
        *("--measure", "opioid_days_7:binomial(7)", "--measure", "urine_opioid:bernoulli"),
        *(
            "--states",
            "3",
            "--utility",
            "1 - next.urine_opioid",
            "--discount",
            "0.9",
            "--out",
            "out",
        ),
    )
    found = summary()
    assert (found["patients"], found["visits"], found["converged"]) == (503, 9666, True)
    assert 0 < found["value"]["estimate"] < 10
    assert any("blank at 72 visits" in warning for warning in found["warnings"])
    assert any("Poor overlap" in warning for warning in found["warnings"])


@pytest.mark.slow
@needs_real_data
def test_heartsteps(command):
    source = DATA / "heartsteps.csv"
    command(
        *("analyze", source, "--patient", "id", "--time", "hours", "--ties", "last"),
        *("--measure", "steps_prev30", "--states", "3", "--utility", "log(steps_next30 + 0.5)"),
        *(
            "--propensity",
            "propensity",
            "--feasible",
            "1: available == 1",
            "--average",
            "--out",
            "out",
        ),
    )
    assert summary()["converged"] and np.isfinite(summary()["value"]["estimate"])
    table = pd.read_csv(io.StringIO(command("recommend", "out", source).out))
    table = table.merge(pd.read_csv(source).drop_duplicates(["id", "hours"], keep="last"))
    assert len(table) == 7539 and table.recommended.any()
    assert (table.loc[table.available == 0, ["recommended", "probability_1"]] == 0).all(axis=None)


STAGES = "--states 3 --transitions adjacent --terminal died --measure"
MULTISTATE = {
    "death": "--states 2 --lags 0 --measure x --terminal died",
    "observed": f"{STAGES} stage:state",
    "misclassified": f"{STAGES} stage:misclassified --certain certain",
    "covariates": "--states 2 --lags 0 --measure x --measure y:bernoulli --rate-covariate z "
    "--rate-change 5 --emission-covariate 'x: w' --initial-covariate g",
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MULTISTATE)
def test_multistate_fits_reach_msms_maximum_and_can_be_repeated(command, name, unwarned):
    source, options = references.FOLDER / name / "visits.csv", shlex.split(MULTISTATE[name])
    command("fit", source, *options, "--out", "out")
    found = summary()
    assert found["log_likelihood"] == pytest.approx(
        references.msm(name)["log_likelihood"], abs=1e-3
    )
    assert set(options) <= set(shlex.split(found["command"]))
    saved, names = lsm.load("out"), {"your_table": source}
    exec(python_code(saved), names)
    pd.testing.assert_frame_equal(names["fit"].summary(), saved.summary())


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("death", "--terminal died --variance printed", "with a terminal event"),
        ("death", "--terminal died --terminal-utility dies=1", "'dies', which is no event"),
        ("death", "--terminal died --terminal-utility died", "LABEL=V"),
        ("covariates", "--restarts 0 --impute 2", "restarts must be"),
        ("covariates", "--reference 'nothing > 0'", "no column 'nothing'"),
    ],
)
def test_analyze_refuses_by_name_before_any_fit(command, name, options, message):
    source = references.FOLDER / name / "visits.csv"
    printed = command("analyze", source, *ANALYZE, *shlex.split(options), "--out", "out", code=2)
    assert message in printed.err and not re.search("Imputing|starting values", printed.err)


def test_too_many_basis_functions_are_refused_before_the_fit(command):
    table, rng = cohorts.two_states(), np.random.default_rng(0)
    wide = {f"c{number}": rng.normal(size=len(table)) for number in range(35)}
    table.assign(**wide).to_csv("wide.csv", index=False)
    options = [word for name in wide for word in ("--covariate", name)]
    options += "--basis", "quadratic", "--out", "out"
    printed = command("analyze", "wide.csv", *ANALYZE, *options, code=2)
    assert "basis functions are more" in printed.err and "starting values" not in printed.err


def test_a_users_table_in_the_way_is_refused_before_the_fit(command):
    Path("survival.csv").write_text("mine")
    source, options = references.FOLDER / "death/visits.csv", MULTISTATE["death"].split()
    printed = command("fit", source, *options, "--out", ".", code=2)
    assert "survival.csv exists" in printed.err and "starting values" not in printed.err


@pytest.mark.parametrize(
    ("entries", "value"),
    [
        (["-5"], -5),
        (["1", "2"], 2),
        (["died=0", " went home = 1e2"], {"died": 0, "went home": 100}),
        (["3", "score<=2=-1"], {None: 3, "score<=2": -1}),
        *(([entry], None) for entry in ("died", "died=", "=1", "died=nan", "inf")),
        (["died=0", "died=1"], None),
    ],
)
def test_terminal_utilities_are_read_or_refused(entries, value):
    if value is None:
        with pytest.raises(lsm.InputError, match="--terminal-utility"):
            parsing.terminal_utility(entries)
    else:
        assert parsing.terminal_utility(entries) == value


@pytest.mark.slow
def test_each_ending_has_its_own_value_and_its_own_line(command):
    competing.table(400).replace({"death": "<i>died"}).to_csv("ends.csv", index=False)
    options = "--measure stage:state --terminal outcome --states 2 --restarts 1 --half-life 5"
    options = "analyze", "ends.csv", *options.split(), "--utility", 0, "--out", "out"
    printed = command(*options, "--terminal-utility", "<i>died=0", "--terminal-utility", 1)
    found, page = summary(), Path("out/report.html").read_text(encoding="utf-8")
    (good,) = found["events"].keys() - {"<i>died"}
    assert found["terminal_utility"] == {"<i>died": 0, good: 1}
    rows = pd.DataFrame(found["breakdown"]).set_index(["part", "of"]).estimate
    assert rows[good, "regime"] == pytest.approx(found["value"]["estimate"])
    assert 0 < rows["<i>died", "care"] < 1 - rows[good, "care"]
    assert "Chance of “&lt;i&gt;died”, worth 0" in page and f"Chance of “{good}”, worth 1" in page
    (note,) = (each for each in found["notes"] if "<i>died" in each and good in each)
    assert note in printed.err and note in html.unescape(page)
    command(*shlex.split(found["command"])[1:])
    assert summary("lsm-repeat") == found


@pytest.mark.parametrize(
    ("group", "function", "own"),
    [
        (flags.ReadingFlags, "read_visits", {"no_treatment", "exact_column"}),
        (flags.FitFlags, "fit", {"frailty_on"}),
        (flags.RegimeFlags, "analyze", set()),
        (flags.BlankFlags, "impute", {"imputed"}),
        (flags.StudyFlags, "study", set()),
    ],
)
def test_each_flag_is_a_keyword_with_the_same_default(group, function, own):
    taken = inspect.signature(getattr(lsm, function)).parameters
    assert {each.name for each in fields(group)} - taken.keys() == own
    for name, flag in inspect.signature(group).parameters.items():
        if flag.default is not None and name not in own:
            assert str(flag.default) == str(taken[name].default), name


def test_a_warning_has_its_code_everywhere_and_a_result_its_maker(command):
    printed = command(
        *("fit", "visits.csv", "--states", 2, "--measure", "x", "--max-iterations", 3, "--out", ".")
    )
    found, page = summary("."), Path("report.html").read_text(encoding="utf-8")
    assert found["warnings"] == [each["message"] for each in found["findings"]] != []
    for each in found["findings"]:
        assert each["code"] != "uncoded" and f"<code>{each['code']}</code>" in page
        assert f"{each['message']} [{each['code']}; in the manual, {each['manual']}]" in printed.err
    assert found["made_by"] == lsm.load(".").made_by == provenance()
    assert f"Made by lsm {lsm.__version__}, source {provenance()['source']}" in page


@pytest.fixture
def staged():
    return Path(__file__).parents[1] / "saved" / "version-3-staged.lsm"


@pytest.mark.slow
def test_tables_are_printed_at_any_setting(command, staged):
    def printed(*arguments):
        return pd.read_csv(io.StringIO(command(*arguments).out))

    held = "--treatment", "rest", "--at", "z=1", "--start", 4
    rates = printed("table", staged, "rates", *held[2:]).query("treatment == 'rest'")
    generator = np.zeros((4, 4))
    generator[[0, 0, 1, 1, 1], [1, 2, 0, 2, 3]] = rates.estimate
    truth = expm(2 * (generator - np.diag(generator.sum(axis=1))))[:2]
    found = printed("table", staged, "transition-probabilities", "--time", 2, *held)
    np.testing.assert_allclose(found.estimate, truth.ravel(), rtol=1e-5)
    Path("new.csv").write_text("patient,time,treatment,z,stage\n007,4,,1,severe\n8,0,,0,mild\n")
    found = printed("forecast", staged, "new.csv", "--patient", "007", "--time", 2, *held[:2])
    np.testing.assert_allclose(found.estimate, [*truth[1], truth[1, :2].sum()], rtol=1e-5)
    lacking = {"class": "no hidden classes", "relief": "no treatment shift"}
    lacking |= dict.fromkeys(OF_REGIME, "holds no analysis")
    for name in TABLES:
        if cause := lacking.get(name.split("-")[0]):
            assert cause in command("table", staged, name, code=2).err
        else:
            assert len(printed("table", staged, name)), name


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("table FIT save", "must be one of"),
        ("table FIT survival --horizon 5", "takes no --horizon"),
        ("table FIT survival --at z", "COLUMN=VALUE"),
        ("table FIT survival --at age=3", "no column 'age'"),
        ("table FIT survival --treatment other", "no treatment 'other'"),
        ("table POOLED rates", "too narrow"),
        ("forecast FIT", "--patient"),
        ("compare-fits FIT FIT", "not nested"),
    ],
)
def test_a_table_that_would_mislead_is_refused(command, staged, arguments, message):
    paths = {"FIT": staged, "POOLED": staged.with_name("version-2-pooled.lsm")}
    assert message in command(*(paths.get(word, word) for word in arguments.split()), code=2).err


def test_a_stray_stage_is_named_with_its_row(command):
    Path("few.csv").write_text("patient,time,s\n1,0,1\n1,1,99\n2,0,1\n2,1,99\n2,2,2\n")
    options = "--no-treatment", "--measure", "s:state", "--states", 2, "--out", "out"
    assert "Row 3 (patient 1), column 's': 99" in command("fit", "few.csv", *options, code=2).err


@pytest.mark.slow
def test_classes_prompted_visits_and_death_work_together(command):
    table = lsm.simulate("prompted", patients=200)
    ends = table.quality.isna() & (table.patient % 3 == 0)
    table.assign(died=1 * ends).to_csv("clinic.csv", index=False)
    reading = "--measure quality --measure test:bernoulli --prompted unscheduled --terminal died"
    model = "--states 2 --classes 2 --lags 0 --restarts 2 --utility quality --half-life 180"
    command("analyze", "clinic.csv", *reading.split(), *model.split(), "--out", "out")
    assert "How patients differ" in Path("out/report.html").read_text()
    assert "visit_rate" in set(lsm.load("out").fit.summary().parameter)
    advice = pd.read_csv(io.StringIO(command("recommend", "out", "clinic.csv").out))
    assert len(advice) == table.quality.count()
    np.testing.assert_allclose(advice.class_1 + advice.class_2, 1, atol=1e-5)


@pytest.mark.slow
def test_the_tables_of_a_paper_and_a_new_cohort(command):
    asked = ["--subgroup", "z > 0", "--harm", "treatment == 'drug'", "--harm-limit", "1.5"]
    asked += ["--rule", "if ill: 'drug' if x > 0 else 'rest'", "--tree-column", "x"]
    asked += ["--outcome-time", "10", "--state-name", "well", "--state-name", "ill"]
    command("analyze", "visits.csv", *ANALYZE, *asked, "--export", "pdf", "--out", "out")
    found, page = summary(), Path("out/report.html").read_text()
    assert "could not be estimated" not in page and found["methods"].count("1.5") == 1
    assert page.count("<table") == len([*Path("out").glob("table-*.csv")]) > 10
    assert page.count("<img") == len([*Path("out").glob("figure-*.pdf")]) > 10
    assert found["harm"][0]["estimate"] < 1.5 < found["harm"][1]["estimate"]
    for name in ("outcomes", "subgroups", "harm", "rules"):
        printed = pd.read_csv(io.StringIO(command("table", "out", name).out))
        pd.testing.assert_frame_equal(printed, pd.read_csv(f"out/{name}.csv"))
        assert printed.estimate.tolist() == pytest.approx([e["estimate"] for e in found[name]])
    advice = command("recommend", "out", "visits.csv")
    assert "likeliest_state,P(well),P(ill)" in advice.out and "draw-within-limit" in advice.err

    cohorts.two_states(seed=1).to_csv("new.csv", index=False)
    command("evaluate", "out", "new.csv", "--out", "elsewhere")
    command("evaluate", "out", "new.csv", "--export", "svg", "--out", "elsewhere")
    new, saved = summary("elsewhere"), lsm.load("out")
    with warnings.catch_warnings(action="ignore"):
        assert new["gain"] == pytest.approx(vars(saved.validate("new.csv").gain))
    difference = new["value"]["estimate"] - new["observed_value"]["estimate"]
    assert new["gain"]["estimate"] == pytest.approx(difference)
    assert new["prediction"][1]["estimate"] == pytest.approx(saved.fit.score("new.csv") / 1500)
    assert "holds a fit" in command("evaluate", "out", "new.csv", "--out", "out", code=2).err
