"""What the commands that simulate do."""

import re
from pathlib import Path
from typing import Any

import lsm
from lsm import progress
from lsm.cli import flags as f
from lsm.cli.console import say, warn
from lsm.errors import InputError, listing
from lsm.storage.archive import RESULT_FILE, is_result
from lsm.storage.files import to_csv, write_file
from lsm.studies.cohorts import SCENARIOS
from lsm.studies.design import name_methods
from lsm.studies.fitted import unsampled_warnings


def _source(text: str) -> "str | lsm.Fit":
    # A saved fit keeps a name that only later became a scenario's.
    shadowed = text not in ("markov", "dirichlet", "noisy", "null") and is_result(
        Path(text, RESULT_FILE)
    )
    if text in SCENARIOS and not shadowed:
        return text
    if not Path(text).exists():
        raise InputError(f"{text!r} is neither a saved fit nor one of {listing(SCENARIOS)}.")
    saved = lsm.load(text)
    fit = saved.fit if isinstance(saved, lsm.Analysis) else saved
    if not isinstance(fit, lsm.Fit):
        raise InputError(f"{text} holds no fitted model.")
    return fit


def _name(text: str) -> str:
    return re.sub(r"\W", "_", Path(text).resolve().stem)[:60] if text not in SCENARIOS else text


def simulate(scenario: str, patients: int, seed: int, out: Path, force: bool) -> None:
    progress.stage("Simulating the patients")
    table = lsm.simulate(source := _source(scenario), patients=patients, seed=seed)
    content = to_csv(table).encode()
    if out.exists() and not (out.is_file() and (force or out.read_bytes() == content)):
        raise InputError(f"{out} exists. Choose another name, or replace a file with --force.")
    write_file(out, content)
    progress.finish()
    warn(unsampled_warnings(source))
    say("", [f"Wrote {len(table):,} simulated visits of {patients:,} patients to {out}."])


def _methods(flags: f.StudyMethodFlags) -> Any:
    if flags.odds is None:
        return flags.method or None
    named = name_methods(flags.method or ["nudge"])
    if not any(each.options.get("policy") == "nudge" for each in named.values()):
        raise InputError("--odds needs --method nudge or --method planning-nudge.")
    return {
        name: {"latent": each.latent, "intervals": each.intervals, **each.options}
        | ({"odds": flags.odds} if each.options.get("policy") == "nudge" else {})
        for name, each in named.items()
    }


def study(
    scenarios: list[str],
    out: Path,
    design: f.StudyFlags,
    methods: f.StudyMethodFlags,
    criterion: f.CriterionFlags,
    fitting: f.StudyFitFlags,
    seed: int,
) -> None:
    sources = {_name(text): _source(text) for text in scenarios}
    if len(sources) < len(scenarios):
        raise InputError("Two scenarios have the same name.")
    options: dict[str, Any] = design.keywords() | {
        "criteria": criterion.criteria() or None,
        "seed": seed,
    }
    progress.stage("Preparing the study")
    result = lsm.study(
        sources, out=out, methods=_methods(methods), fit=fitting.keywords(), **options
    )
    progress.finish()
    warn([*(e for each in sources.values() for e in unsampled_warnings(each)), *result.warnings])
    print(result._headline(), f"The tables are in {out}", sep="\n\n")


def power(
    folder: Path,
    out: Path | None,
    design: f.PowerFlags,
    methods: f.StudyMethodFlags,
    criterion: f.CriterionFlags,
    seed: int,
) -> None:
    options: dict[str, Any] = design.keywords() | {"criteria": criterion.criteria() or None}
    if not isinstance(pilot := lsm.load(folder), lsm.Fit | lsm.Analysis):
        raise InputError(f"{folder} holds no fitted model.")
    out = out or (folder if folder.is_dir() else folder.parent) / "power"
    progress.stage("Preparing the study")
    result = lsm.power(pilot, out=out, methods=_methods(methods), seed=seed, **options)
    progress.finish()
    warn(result.warnings)
    print(result._headline(), f"The table and the plot are in {out}", sep="\n\n")
