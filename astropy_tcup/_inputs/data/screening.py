"""Refuse data that cannot be fitted, and point out data that would mislead."""

from collections.abc import Iterator

import numpy as np

from ..._model.arrays import Array
from ..._model.data import robust_spread
from ...exceptions import DataWarning
from .columns import MAX_VALUES, first_rows, refuse_rows
from .observations import Observations
from .placeholders import beyond_a_gap, find_blanks, find_codes

_MAX_LOPSIDED = 4
_MAX_INPUT_LIMITS = 2  # of one object
_LISTED = 30  # rows named in a warning


def check_amount(observations: Observations, n_free: int, free_scatter: bool) -> None:
    """There must be enough points, and not too many for the memory."""
    data, given = observations.data, len(observations.used)
    if given and not data.size:
        raise ValueError(f"All {given} points are masked, filtered out or of zero weight.")
    if data.size < (needed := max(n_free, 1) + free_scatter):
        dropped = f" ({given - data.size} more were dropped)" if given > data.size else ""
        raise ValueError(
            f"Too few points: {observations.names[-1]} has {data.size}{dropped}, and "
            f"{n_free} free parameters{' and a scatter' * free_scatter} need at least "
            f"{needed}."
        )
    _check_limits(observations)
    lopsided = int((data.minus != data.plus).any(axis=1).sum())
    if lopsided > _MAX_LOPSIDED:
        raise ValueError(
            f"{lopsided} axes have an AsymmetricError with unequal sides; the limit is "
            f"{_MAX_LOPSIDED}, since each multiplies the work."
        )
    width = max(n_free, len(data.values) ** 2 if data.noisy_inputs.size else 1)
    width *= 6**lopsided * (1 if data.samples is None else len(data.samples.log_weight))
    sliced = data.limits[:-1] != 0
    if data.log_scale is not None:
        sliced |= data.log_scale[:-1] != 0
    width *= 20 ** int(sliced.sum(axis=0).max())
    if data.size * width > MAX_VALUES:
        raise ValueError(
            f"There are {data.size:,} points, and the limit for this model is "
            f"{MAX_VALUES // width:,}. Fit a random subset."
        )


def _check_limits(observations: Observations) -> None:
    limits = observations.data.limits != 0
    if limits.any(axis=0).all():
        raise ValueError(
            "upper_limit and lower_limit mark all of the points, and limits alone do "
            "not define a relation."
        )
    refuse_rows(
        observations.rows(limits[:-1].sum(axis=0) > _MAX_INPUT_LIMITS),
        f"upper_limit and lower_limit mark more than {_MAX_INPUT_LIMITS} of the inputs",
        "Each multiplies the work about twentyfold.",
    )


def check_range(observations: Observations) -> None:
    """The squares of the values must be numbers too."""
    data = observations.data
    for name, values, errors in zip(
        observations.names, data.values, data.errors, strict=True
    ):
        with np.errstate(over="ignore"):
            size = np.maximum(np.abs(values), errors)
            most = min(1e140, 1e60 * (robust_spread(values) or np.inf))
        refuse_rows(
            observations.rows(size > most),
            f"{name} or its error is too large to compute with",
            "If that marks a missing value, mask it.",
        )


def check_inputs(observations: Observations, slopes: Array) -> None:
    """A plane needs its inputs to vary independently.

    ``slopes`` marks the inputs whose slope and intercept both rest on the data alone.
    """
    inputs = observations.data.inputs[slopes]
    names = np.array(observations.names[:-1])[slopes]
    for name, values in zip(names, inputs, strict=True):
        if np.ptp(values) == 0:
            raise ValueError(f"{name} is constant, so no slope can be measured along it.")
    if len(inputs) < 2:
        return
    centred = inputs - inputs.mean(axis=1, keepdims=True)
    norms = np.linalg.norm(centred, axis=1)
    rounding = 1e-14 * np.max(np.linalg.norm(inputs, axis=1) / norms)
    directions, strengths, _ = np.linalg.svd(centred / norms[:, None], full_matrices=False)
    if strengths[-1] < max(rounding, 1e-10):
        culprits = names[np.abs(directions[:, -1]) > 1e-3]
        raise ValueError(
            f"{' and '.join(culprits)} are collinear, so their slopes cannot be told "
            "apart. Drop one input, or fix its slope."
        )


def suspicions(observations: Observations) -> list[DataWarning]:
    """Legal data that are probably not what the caller meant. Placeholders are refused."""
    data, output = observations.data, observations.names[-1]
    messages = list(_placeholders(observations))
    if np.ptp(data.output) == 0:
        messages.append(
            f"{output} is constant, so its spread cannot set the scale of the priors. "
            "Its errors, or else its value, set that instead."
        )
    return [DataWarning(message) for message in messages]


def _placeholders(observations: Observations) -> Iterator[str]:
    data = observations.data
    # An input is looked at as it was written, before any conversion.
    written = [*observations.given_inputs, data.output]
    axes = zip(observations.names, written, data.errors, data.limits == 0, strict=True)
    for name, given, errors, detected in axes:
        values = np.asarray(given)
        zeros = np.zeros_like(detected)
        is_output = given is written[-1]
        zeros[detected] = find_blanks(values[detected], errors[detected], is_output)
        remedies = {
            "fit the logarithm": beyond_a_gap(values),
            f"pass np.nextafter({name}, np.inf)": find_codes(values, detected, zeros),
        }
        for remedy, bad in remedies.items():
            if bad.any():
                codes = " or ".join(f"{code:g}" for code in np.unique(values[bad])[:3])
                raise ValueError(
                    f"{name} is {codes}, far from its other values, in "
                    f"{first_rows(observations.rows(bad), _LISTED)}. That looks like a "
                    "placeholder, which would distort the fit. Mask it, as in "
                    f"np.ma.masked_values({name}, {values[bad][0]:.7g}). If such values "
                    f"are real, {remedy}."
                )
        if zeros.any():
            counts = f" If those are empty bins, pass the function: {name}err=np.sqrt."
            yield (
                f"{name} is {values[zeros][0]:g} +/- 0 in "
                f"{first_rows(observations.rows(zeros), _LISTED)}, among values that have "
                "errors. A point with zero error is taken as exact, and can decide the "
                f"fit. If it is a placeholder, mask it.{counts * is_output}"
            )
