"""What a test for a fault is given, and what it returns."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._inference.run import Run
from .._inputs.call import Call
from .._inputs.data.columns import first_rows
from .._model.arrays import Array
from .._model.part import Values
from .._model.population.gaussians import Mixture
from .._model.population.joint import mixture_in, mixture_values
from .._model.regression import Moments, Regression
from .._model.relation.prior import VARIABLES
from .._model.shared.effects import BY_GROUP
from .._record.record import Record
from ..exceptions import DataWarning, TcupWarning
from .p_values import Replicas
from .residuals import QuantileResiduals
from .whitening import Whitening

#: The p-value below which a check fails, so that five of them raise 2.5 % of false alarms.
LEVEL = 0.005


class Finding(NamedTuple):
    """The outcome of a test."""

    advice: str  # what was seen, and what to change
    category: type[TcupWarning] = DataWarning
    p_value: float = 0.0  # NaN if a check does not apply; the advice then says why
    # These help to tell which of several failed checks is the cause of the others.
    kind: str = ""
    rows: Array | None = None  # (N,), the objects at fault
    effect: Array | float = 0.0  # (N,), on the scores, or on the log of their sizes

    @classmethod
    def skipped(cls, reason: str) -> "Finding":
        return cls(f"Does not apply: {reason}.", p_value=np.nan)

    @property
    def failed(self) -> bool:
        return self.p_value < LEVEL


@dataclass(frozen=True)
class Fit:
    """A fit that has just finished."""

    record: Record
    run: Run
    call: Call

    @property
    def regression(self) -> Regression:
        return self.run.setup.regression

    @cached_property
    def central(self) -> Values:
        """Values in the middle of the posterior."""
        some = self.record.spaced(400)
        values = {
            name: np.median(own[some], axis=0) for name, own in self.run.values.items()
        }
        if mixture := mixture_in(self.run.values):  # its Gaussians swap labels
            values |= mixture_values(Mixture(*(field[-1] for field in mixture)))
        if (groups := self.record.observations.groups) and groups.differing:
            names = (BY_GROUP + name for name in self.regression.names)
            values |= zip(names, self.record.group_central.T, strict=True)
        return values | self.run.setup.relation.variables.named(values[VARIABLES], values)

    @cached_property
    def moments(self) -> Moments:
        """Of each object's residual, at those values."""
        return self.regression.moments(self.central)


class Evidence(NamedTuple):
    """The residuals of some draws, for the checks."""

    record: Record
    residuals: QuantileResiduals
    whitening: Whitening
    replicas: Replicas
    rng: np.random.Generator


def listed(values: Values, digits: int = 4) -> str:
    """As in "slope = 2, intercept = 1"."""
    return ", ".join(f"{name} = {value:.{digits}g}" for name, value in values.items())


def rows_text(record: Record, marked: Array, most: int = 12) -> str:
    """The marked objects, by their rows in the data as those were given."""
    return first_rows(record.observations.rows(marked), most)


def use_background(record: Record) -> str:
    """The remedy for objects of another kind, allowing for what it does not work with."""
    rivals = {
        "several outputs": "n_outputs" in record.sharing(),
        "groups": "n_groups" in record.sharing(),
        "cov_y": "cov_y" in record.sharing(),
        "selection": record.observations.data.cuts is not None,
        "limits on inputs": record.observations.data.input_limit is not None,
        "a conditional population": "x_prior" in record.dependence(),
        "orthogonal scatter": record.settings["scatter"] == "orthogonal",
    }
    rival = next((name for name, used in rivals.items() if used), None)
    if rival is None:
        return "use background=True"
    return f"mask them, since background=True does not work with {rival}"
