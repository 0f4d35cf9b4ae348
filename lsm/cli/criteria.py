"""The criteria that a command's options name."""

from lsm.cli.console import Options
from lsm.core.bellman.criteria import Average, Criterion, Discounted, HalfLife


def criteria(given: Options) -> list[Criterion]:
    found: list[Criterion] = [] if given["discount"] is None else [Discounted(given["discount"])]
    found += [Average()] * given["average"]
    return found + ([] if given["half_life"] is None else [HalfLife(given["half_life"])])
