"""The name under which each class is saved. A class may move or be renamed; its name here may not.

A field may be added if it has a default, which older files then get. Renaming or removing a field
needs a step in `migrations`. Either change after a release needs a new `VERSION` and its fixtures.
"""

from collections import ChainMap

from lsm.core.bellman.criteria import Criterion
from lsm.core.estimation.information import Information
from lsm.core.estimation.shrinkage import Pool, Shrinkage
from lsm.core.model.care import CareModel
from lsm.core.model.family import BY_SAVED_NAME
from lsm.core.model.latent import LatentModel
from lsm.core.model.rates import Rates
from lsm.core.model.shift import Shift
from lsm.core.panel.layout import Layout
from lsm.core.parameters import Fixed
from lsm.core.planning.regime import Planned, PlanningBasis
from lsm.core.regime.basis import Linear, Quadratic, Radial
from lsm.core.regime.countdown import Countdown, Stages
from lsm.core.regime.nudge import Nudge
from lsm.core.regime.policies import LinearPolicy, MixedPolicy
from lsm.core.regime.propensity import Care
from lsm.data.visits import Visits
from lsm.procedures.analysis.record import AnalysisRecord
from lsm.procedures.analysis.settings import Settings
from lsm.procedures.inference.check import Check
from lsm.procedures.inference.crossfit import Folds
from lsm.procedures.inference.intervals import Estimate, Linearised
from lsm.procedures.inference.overlap import Overlap
from lsm.procedures.inference.projection import Region
from lsm.procedures.inference.rubin import Pooled
from lsm.procedures.latent.deferred import DeferredInformation
from lsm.procedures.latent.posterior import Posterior
from lsm.procedures.latent.record import FittedModel
from lsm.procedures.latent.structure import Structure
from lsm.procedures.regimes.states import Encoder
from lsm.procedures.regimes.tree import Inputs, TreeRegime
from lsm.schema.variables import Schema, Variable

# A built-in criterion is saved under the name of its class, which is public and so stays.
_CRITERIA = [kind for kind in Criterion.__subclasses__() if kind.__module__ == Criterion.__module__]
_LISTED: dict[str, type] = {
    **{kind.__name__: kind for kind in _CRITERIA},
    "Analysis": AnalysisRecord,
    "Care": Care,
    "CareModel": CareModel,
    "Check": Check,
    "Countdown": Countdown,
    "DeferredInformation": DeferredInformation,
    "Encoder": Encoder,
    "Estimate": Estimate,
    "Fit": FittedModel,
    "Fixed": Fixed,
    "Folds": Folds,
    "Information": Information,
    "Inputs": Inputs,
    "LatentModel": LatentModel,
    "Layout": Layout,
    "Linear": Linear,
    "LinearPolicy": LinearPolicy,
    "Linearised": Linearised,
    "MixedPolicy": MixedPolicy,
    "Nudge": Nudge,
    "Overlap": Overlap,
    "Planned": Planned,
    "PlanningBasis": PlanningBasis,
    "Pool": Pool,
    "Pooled": Pooled,
    "Posterior": Posterior,
    "Quadratic": Quadratic,
    "Radial": Radial,
    "Rates": Rates,
    "Region": Region,
    "Schema": Schema,
    "Settings": Settings,
    "Shift": Shift,
    "Shrinkage": Shrinkage,
    "Stages": Stages,
    "Structure": Structure,
    "TreeRegime": TreeRegime,
    "Variable": Variable,
    "Visits": Visits,
}
CLASSES = ChainMap(_LISTED, BY_SAVED_NAME)  # Each family registers its own.
