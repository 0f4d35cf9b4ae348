"""What a fit will take the rounding of each bounded score to be."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from lsm.core.model.recording import Recording
from lsm.data.censoring import sides_of
from lsm.data.visits import Visits, values
from lsm.errors import listing


def rounding_notes(visits: Visits) -> Iterator[str]:
    alike = defaultdict(list)
    for measure in (each for each in visits.schema.measures if each.family == "bounded"):
        found, sides = values(visits, measure), sides_of(visits.table, measure.name)
        found = found[~np.isnan(found) & (sides is None or sides == 0)]
        points, _, rounded = Recording.of(found, *measure.arguments)
        if not rounded:
            alike["not rounded"].append(measure.name)
            continue
        step = np.ptp(points) / (len(points) - 1)
        strays = (np.abs(((found - points[0]) / step + 0.5) % 1 - 0.5) > 0.1).sum()
        others = f", with {strays:,} other values at the nearest step" * bool(strays)
        alike[f"rounded to steps of {step:.4g}{others}"].append(measure.name)
    for how, names in alike.items():
        yield f"A fit takes {listing(names, 50)} as {how}."
