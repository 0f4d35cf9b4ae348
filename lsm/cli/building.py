"""`lsm build`."""

import shlex
from pathlib import Path

from lsm import progress
from lsm.cli.console import print_csv, say, warn
from lsm.data import flow
from lsm.data.building import specification
from lsm.data.building.build import build
from lsm.errors import InputError
from lsm.storage.files import check_writable, to_csv, write_files


def write_table(source: Path, out: Path, force: bool) -> None:
    keys = specification.load(source)
    parts = (part for each in keys.values() for part in specification.as_list(each))
    tables = [part.get("table") for part in parts if isinstance(part, dict)]
    inputs = {each.resolve() for each in (source, *tables) if isinstance(each, Path)}
    check_writable(out.parent)
    if out.suffix.lower() != ".csv":
        raise InputError(f"The table is written as CSV, so {out} must end in .csv.")
    for path in (out, flow.beside(out)):
        if path.resolve() in inputs:
            raise InputError(f"{path} is one of the sources. Choose another name.")
    progress.stage("Building the table")
    table, account, warnings = build(keys)
    # So that each label is looked at once, and not at each visit.
    table = table.astype({name: "category" for name in table if table[name].dtype.kind == "O"})
    contents = {out: to_csv(table).encode(), flow.beside(out): to_csv(account).encode()}
    for path, content in contents.items():
        if path.exists() and not (path.is_file() and (force or path.read_bytes() == content)):
            raise InputError(f"{path} exists. Choose another name, or replace a file with --force.")
    write_files(contents)
    progress.finish()
    print_csv(account)
    warn(warnings)
    flags = ["--no-treatment"] * ("treatment" not in table)
    flags += ["--terminal outcome --end-time end"] * ("end" in table)
    lines = [f"Wrote {len(table):,} visits of {table.patient.nunique():,} patients to {out}."]
    lines += [f"Keep {flow.beside(out)} beside it, and the report will show it."]
    say("", [*lines, " ".join(["Next: lsm fit", shlex.quote(str(out)), *flags, "..."])])
