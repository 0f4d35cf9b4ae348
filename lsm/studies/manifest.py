"""Describe a study, so that a later run can tell whether it is the same one."""

import dataclasses
import hashlib
import json
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from lsm import __version__
from lsm.core.bellman.criteria import Average, Criterion, Discounted, HalfLife, Horizon
from lsm.core.simulate.scenario import Protocol
from lsm.procedures.latent.structure import Structure
from lsm.provenance import provenance
from lsm.schema.variables import Schema, Variable
from lsm.storage.study_folder import FORMAT, VERSION, Manifest
from lsm.studies.design import Design

# A later field counts only where it is used, so that older studies still resume.
_FIELDS_IN_FORMAT_1: dict[type, int] = {Protocol: 5, Schema: 9, Structure: 9, Variable: 4}


def _describe(item: Any) -> Any:
    """As JSON. Code is known by its name alone."""
    if isinstance(item, np.generic) or hasattr(item, "__array__"):
        return np.asarray(item).tolist()
    if item is None or isinstance(item, str | int | float):
        return item
    if isinstance(item, Mapping):
        return {str(key): _describe(value) for key, value in item.items()}
    if isinstance(item, list | tuple):
        return [_describe(each) for each in item]
    if isinstance(item, partial):
        return _describe([item.func, item.args, item.keywords])
    if dataclasses.is_dataclass(item) and not isinstance(item, type):
        fields = {field.name: getattr(item, field.name) for field in dataclasses.fields(item)}
        for field in dataclasses.fields(item)[_FIELDS_IN_FORMAT_1.get(type(item), len(fields)) :]:
            if _describe(fields[field.name]) == _describe(field.default):
                del fields[field.name]
        if isinstance(item, Criterion):
            fields = {
                k: x for k, x in fields.items() if x is not None or k not in ("horizon", "cost")
            }
        return {"type": type(item).__name__, **_describe(fields)}
    return getattr(item, "__name__", type(item).__name__)


def make_manifest(design: Design, replicates: int) -> Manifest:
    def digest(item: Any) -> str:
        return hashlib.sha256(json.dumps(_describe(item)).encode()).hexdigest()[:16]

    named = design.settings.items()
    # A subclass may keep its parent's label.
    built_in = Average, Discounted, HalfLife, Horizon
    own = [x for x in design.criteria.values() if type(x) not in built_in]
    settings = {
        "scenarios": list(design.settings),
        "patients": design.patients,
        "methods": {name: method.described() for name, method in design.methods.items()},
        "criteria": list(design.criteria),
        "own_criteria": own or None,
        "fit": {name: [each.structure, each.search] for name, each in named},
        "protocols": {name: digest(each.scenario.protocol) for name, each in named},
        "seed": design.seed,
        "rollout_patients": design.rollout_patients,
        "truth_patients": design.truth_patients,
    }
    return {
        **{"format": FORMAT, "version": VERSION, "lsm": __version__, "replicates": int(replicates)},
        "provenance": provenance(),
        "settings": _describe(settings),
        "probes": {name: each.probe for name, each in named},
    }
