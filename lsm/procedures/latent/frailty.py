"""The options of a frailty, and whether its quadrature is fine enough."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from lsm.compiling import unoptimised
from lsm.core.chain.filtering import AnyPanel, run_filter
from lsm.core.model.frailty import MOST_NODES
from lsm.core.model.latent import LatentModel
from lsm.errors import InputError, check_whole
from lsm.findings import Finding
from lsm.procedures.latent.moves import read_moves, written
from lsm.schema.labels import Label

NODES = 15
FIRST_SD = 0.5
_COARSE = 0.3  # In log-likelihood.
FRAILTY_NOTE = (
    "Rates and sojourn times are for a patient of median frailty, and hazard ratios are within a "
    "patient. Probabilities, survival and expected times are means over new patients' frailties."
)


def frail_moves(
    given: Any, nodes: int, allowed: np.ndarray, labels: Sequence[Label]
) -> np.ndarray | None:
    """Which of the allowed moves the frailty multiplies, from True or from a list of moves."""
    check_whole("frailty_nodes", nodes, 5, MOST_NODES)
    if not nodes % 2:
        raise InputError("frailty_nodes must be odd, so that one node is the median patient.")
    if given is None or given is False:
        if nodes != NODES:
            raise InputError("--frailty-nodes needs --frailty.")
        return None
    moves = allowed if given is True else read_moves(given, labels, len(allowed), "frailty")
    if isinstance(given, str) and ">" in given and (moves & ~allowed).any():
        raise InputError(
            f"The frailty names {written(moves & ~allowed, labels)}, which the model does not "
            f"allow. Its moves are {written(allowed, labels)}."
        )
    if not moves[allowed].any():
        raise InputError("The frailty has no move to act on.")
    return moves[allowed]


def frailty_warnings(model: LatentModel, panel: AnyPanel) -> Iterator[Finding]:
    if model.rates.frailty is None:
        return
    finer = replace(model, rates=replace(model.rates, classes=2 * model.classes + 1))
    ours, better = (np.asarray(unoptimised(run_filter)(each, panel)[1]) for each in (model, finer))
    errors = np.bincount(np.asarray(panel.patient), better - ours)
    # Patients' errors may cancel in the total, and still move the estimates.
    if (error := max(abs(errors.sum()), float(np.linalg.norm(errors)))) > _COARSE:
        yield Finding(
            "coarse-frailty",
            f"With {model.classes} nodes, the integral over the frailty is off by {error:.2g} in "
            "log-likelihood, which can bias its standard deviation. Raise --frailty-nodes, to "
            f"{min(finer.classes, MOST_NODES)}.",
            nodes=model.classes,
            error=error,
        )
    if model.states == 1:
        yield Finding(
            "frailty-from-one-event",
            "With one living state no patient has more than one event, so the frailty is learned "
            "only from how the rates fall with time. Any other cause of such a trend is read as "
            "frailty.",
        )
