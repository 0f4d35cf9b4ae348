"""The lists of options that several commands take, written once."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass

from lsm.cli import options as o

Function = Callable[..., None]


@dataclass
class Reading:
    patient: o.Patient = "patient"
    time: o.Time = "time"
    treatment: o.Treatment = "treatment"
    no_treatment: o.NoTreatment = False
    measure: o.Measures = None
    covariate: o.Covariates = None
    terminal: o.Terminal = None
    end_time: o.EndTime = None
    certain: o.Certain = None
    prompted: o.Prompted = None
    ties: o.Ties = "error"
    missing: o.Missing = None
    dates: o.Dates = None
    decimal: o.Decimal = None
    encoding: o.Encoding = None
    sheet: o.Sheet = None


@dataclass
class Model:
    lags: o.Lags = 1
    covariance: o.Covariance = "full"
    centre: o.Centre = False
    transitions: o.Transitions = "all"
    errors: o.Errors = "adjacent"
    rate_covariate: o.RateCovariates = None
    rate_change: o.RateChanges = None
    emission_covariate: o.EmissionCovariates = None
    initial_covariate: o.InitialCovariates = None
    treatment_design: o.Design = None
    restarts: o.Restarts = 8
    max_iterations: o.MaxIterations = 2000


@dataclass
class OneFit:
    classes: o.Classes = 1
    state_name: o.StateNames = None
    status: o.Status = None
    aggregates_only: o.AggregatesOnly = False
    bayes: o.Bayes = False
    draws: o.Draws = None
    devices: o.Devices = None


def including(*groups: type) -> Callable[[Function], Function]:
    """Show Typer the groups' fields at a command's `*`. They arrive in its `**shared`."""

    def decorate(command: Function) -> Function:
        own = inspect.signature(command).parameters
        parameters = [each for each in own.values() if each.kind is each.POSITIONAL_OR_KEYWORD]
        for group in groups:
            fields = inspect.signature(group).parameters.items()
            parameters += [each for name, each in fields if name not in own]
        parameters += [each for each in own.values() if each.kind is each.KEYWORD_ONLY]
        vars(command)["__signature__"] = inspect.Signature(parameters)
        command.__annotations__ = {each.name: each.annotation for each in parameters}
        return command

    return decorate
