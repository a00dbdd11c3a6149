"""Start a pilot fit, by taking the relation as linear in its parameters at a rough fit."""

from dataclasses import replace

import numpy as np

from .._inference.setup import Setup
from .._model.arrays import Array, membership
from .._model.error_function import ErrorFunction
from .._model.measurement.flux import as_normal
from .._model.part import Values
from .._model.regression import Moments, Regression
from .._model.scatter.normal import NormalScatter
from .._model.scatter.sigma_68 import SIGMA_68
from .._model.shared.groups import Grouped
from .._model.shared.population import FACTORS, SHIFTS, SampledGroupPopulations
from .pilot import NUDGE, GroupTerms, PilotFit

_CLEAR_FLUX = 5  # the signal-to-noise from which a flux's error is near normal in the log


def pilot_fit(setup: Setup) -> PilotFit:
    """Errors on the inputs flatten a plane's rough fit, so we then start a second time."""
    rough = setup.fits[0].variables
    pilot = _about(setup, rough).refined()
    if setup.regression.noisy.size and not setup.curved:
        pilot = _about(setup, rough + pilot.solution.change).refined()
    return pilot


def _about(setup: Setup, at: Array) -> PilotFit:
    """At these values of the relation's variables."""
    regression, rough = setup.regression.guarded(), setup.fits[0]
    variables, data = setup.relation.variables, regression.data
    moments, plain = _moments(regression, variables.named(at)), as_normal(data)
    if variables.to_coefficients is not None:
        design = moments.features.T @ variables.to_coefficients.matrix
    else:
        places = variables.parameters_at(at + NUDGE * np.eye(len(at) + 1, len(at)))
        values = regression.relation.at_data(places)
        design = np.nan_to_num(values[:-1] - values[-1]).T / NUDGE
    groups, shifts, linear = _group_terms(setup)
    fitted, known = plain.output - moments.residual + shifts, moments.variance

    counts = moments.defined * (1.0 if data.weights is None else data.weights)
    counts *= rough.members.rows if rough.members else 1
    if (scale := data.log_scales[-1]).any():  # take a flux's error at the fitted value
        error = data.plus[-1] * np.exp(np.clip(scale * (data.output - fitted), -30, 30))
        known = np.maximum(known + (scale != 0) * (error**2 - plain.plus[-1] ** 2), 0)
        counts *= np.abs(scale) * error < 1 / _CLEAR_FLUX
    return PilotFit(
        plain,
        moments.features[-len(data.inputs) :] if regression.noisy.size else data.inputs,
        fitted - linear,
        design,
        lambda change: variables.named(at + change),
        groups,
        known,
        counts,
        (rough.error / data.size) ** 2 + regression.scaling.resolution**2,
        fitted,
        np.full(data.size, rough.scatter**2),
        np.ones((data.size, 1)),
    )


def _moments(regression: Regression, parameters: Values) -> Moments:
    """With no scatter, and with each group's population at its first guess."""
    parts, values = regression.parts, parameters | {SIGMA_68.name: np.zeros(())}
    if by_group := parts.find(SampledGroupPopulations):
        guess = by_group.guess.restored(regression.scaling)
        values |= {SHIFTS: guess.shifts, FACTORS: guess.factors}
    kept = tuple(filter(None, [regression.edges, parts.find(ErrorFunction), by_group]))
    parts = parts._replace(scatter=NormalScatter(), extensions=kept, hyperpriors=())
    return replace(regression, parts=parts).moments(values)


def _group_terms(setup: Setup) -> tuple[GroupTerms | None, Array | float, Array | float]:
    """Also how far each object's group moves it from the mean relation: in the rough fit,
    and to first order in the group's effects."""
    regression, rough = setup.regression.guarded(), setup.fits[0]
    grouped, own = isinstance(regression.shared, Grouped), rough.groups
    if not (grouped or (own and own.whitening.any())):
        return None, 0.0, 0.0
    index, relation = regression.effects[0].index, regression.relation
    design, effects, shifts = [], [], np.zeros(len(index))
    if own is not None:
        here, nudge = relation.at_groups(own.values.T, index), NUDGE if setup.curved else 1
        shifts = np.nan_to_num(here - relation.at_data(own.parameters.values[None])[0])
        for column in np.flatnonzero(own.whitening.any(axis=0)):
            moved = own.values.T + nudge * own.whitening[:, column]
            design.append(np.nan_to_num(relation.at_groups(moved, index) - here) / nudge)
            effects.append(own.effects[column])
    if grouped and rough.offsets is not None:
        design, effects = [*design, np.ones(len(index))], [*effects, rough.offsets]
        shifts += rough.offsets[index]
    variances = np.mean(np.square(effects), axis=1) + setup.noise**2 / len(index)
    terms = GroupTerms(index, membership(index), np.transpose(design), variances)
    return terms, shifts, (terms.design * np.transpose(effects)[index]).sum(axis=1)
