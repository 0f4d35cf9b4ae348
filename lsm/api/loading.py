"""Open what was saved."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from lsm.api.analysis import Analysis
from lsm.api.fit import Fit
from lsm.api.study import read_study
from lsm.errors import InputError
from lsm.procedures.latent.record import FittedModel
from lsm.storage import archive


def _face(record: Any) -> Fit | Analysis:
    """Well-formed nonsense is better refused here than met halfway through a later call."""
    if isinstance(record, FittedModel):
        repr(replace(fit := Fit.of(record), posterior=None))
        return fit
    analysis = Analysis._of(record)
    repr(analysis)
    return analysis


def load(path: str | os.PathLike[str], *, custom: Mapping[str, Any] | None = None) -> Any:
    """Open a saved `Fit` or `Analysis`: a file from `save`, or the command line's folder.

    The folder of a study, finished or not, gives its `Study`.

    Your own functions and classes are saved by name alone. Pass them back in `custom`.
    """
    with archive.file_at(Path(path)) as source:
        if source.is_file():
            return archive.read(source, _face, custom or {})
    if (Path(path) / archive.STUDY_FILE).is_file():
        return read_study(Path(path))
    raise InputError(f"There is no saved result at {source}.")
