"""Build a table of visits from the public files of the CTN-0027 trial's methadone arm.

The data are public.ctn0094data (MIT licence), by Balise, Hu, Odom, Calderon, Luo, Feaster and the
CTN-0094 team.
"""

import hashlib
import io
import warnings
from pathlib import Path
from urllib.request import urlopen

import numpy as np
import pandas as pd
import rdata

COMMIT = "ea8a040205c0ac7a826585c272fa1ecf53420a50"
ADDRESS = f"https://raw.githubusercontent.com/CTN-0094/public.ctn0094data/{COMMIT}/data"
CHECKSUMS = {
    "everybody": "e00c5f12b6036f55d5a289aea84fbd6f7f97677290920de2ec2c53a1623cbc50",
    "randomization": "394d62c139932762876efb281a7c49bbc995ee30c9d09e00709a2d6953ffb999",
    "tlfb": "993aa49f9d4c9d6bb8ee5b0573ed839cf8b2b5bcd7125e99d326f87bedaa661e",
    "treatment": "41ed23aed6670662f2b79decd15bba839ab88094dca00c9d4a9dbac5df664503",
    "uds": "a445cc08b407d8cb6b004f20990e5d29921a5f3c318d7a4ec3052d4f10ba8719",
    "uds_temp": "c60c6a827a086cf3f79328d1f50bf52a58136bf06b9ff66d6af90acef58ee0f5",
}
KEYS = ["who", "when"]


def source_table(name: str, folder: str | Path | None) -> pd.DataFrame:
    try:
        if folder:
            content = Path(folder, f"{name}.rda").read_bytes()
        else:
            with urlopen(f"{ADDRESS}/{name}.rda", timeout=60) as reply:
                content = reply.read()
    except OSError as error:
        raise OSError(
            f"Cannot get {name}.rda ({error}). Name a folder with the files of {ADDRESS}."
        ) from None
    if hashlib.sha256(content).hexdigest() != CHECKSUMS[name]:
        raise ValueError(f"{name}.rda is not the file of commit {COMMIT}: its checksum differs.")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Missing constructor")  # A tibble is a data frame.
        table = rdata.read_rda(io.BytesIO(content), default_encoding="utf8")[name]
    return table.rename(columns=str).dropna().astype({key: int for key in KEYS if key in table})


def visits_table(folder: str | Path | None = None) -> pd.DataFrame:
    """A row for each urine sample between a patient's first and last dose."""
    tables = {name: source_table(name, folder) for name in CHECKSUMS}
    arms = tables["randomization"].query("which == '1' and treatment == 'Methadone'")
    chosen = np.intersect1d(arms.who, tables["everybody"].query("project == '27'").who)
    doses = tables["treatment"][tables["treatment"].who.isin(chosen)]
    spans = doses.groupby("who").when.agg(first="min", last="max")
    rows = tables["uds_temp"][KEYS].drop_duplicates().join(spans, on="who", how="inner")
    rows = rows[rows.when.between(rows["first"], rows["last"])].sort_values(KEYS)

    def seen(table: str, drugs: list[str], days_before: int = 0) -> np.ndarray:
        found = pd.MultiIndex.from_frame(tables[table][tables[table].what.isin(drugs)][KEYS])
        return 1 * pd.MultiIndex.from_arrays([rows.who, rows.when - days_before]).isin(found)

    dose = doses.groupby(KEYS).amount.max().reindex(pd.MultiIndex.from_frame(rows[KEYS])).to_numpy()
    return pd.DataFrame(
        {
            "id": rows.who.to_numpy(),
            "day": rows.when.to_numpy(),
            "treatment": pd.cut(
                dose, [0, 60, 100, np.inf], right=False, labels=["low", "mid", "high"]
            ),
            "opioid_days_7": sum(seen("tlfb", ["Heroin", "Opioid"], day) for day in range(1, 8)),
            "urine_opioid": seen("uds", ["Opioid"]),
        }
    )
