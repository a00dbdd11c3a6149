"""Read how the groups differ: ``vary``, ``pool`` and ``group_inputs``."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from astropy.modeling import Model

from .._model.arrays import Array
from .._model.data import Data, Groups
from .data.arguments import Signature, by_axis
from .data.columns import refuse_rows
from .data.groups import listed_labels
from .data.observations import Observations
from .settings import Settings, is_fitted_here

_SCATTER = "sigma_68"
_FEWEST_TO_POOL = 3  # a variance needs two degrees of freedom to have an upper bound
_MAX_VALUES = 30_000  # of all the groups' parameters, each of which every draw keeps
_MAX_POOLED = 8  # parameters, whose every pair has a correlation


def read_differences(
    model: Model,
    signature: Signature,
    observations: Observations,
    keywords: dict[str, Any],
    settings: Settings,
) -> Observations:
    """The observations, with those three options checked and filled in."""
    if (groups := observations.groups) is None:
        return observations
    vary, pool = (
        _parameters(k, keywords.get(k), model, settings) for k in ("vary", "pool")
    )
    if both := [name for name in vary if name in pool]:
        raise ValueError(
            f"{' and '.join(both)} cannot be in both vary and pool. Use vary for a few "
            "classes that have nothing in common, and pool for many groups that are alike."
        )
    names = dict.fromkeys(_names("group_inputs", keywords.get("group_inputs")), True)
    inputs = sorted(index for index, *_ in by_axis("group_inputs", names, signature))
    if signature.n_inputs in inputs:
        raise ValueError(
            f"group_inputs names the output, {signature.axes[-1]}. For an error that a "
            "group's outputs share, use group_err."
        )
    for axis in inputs:
        _check_input(observations, groups, axis)
    noisy = tuple(axis for axis in inputs if axis in observations.data.noisy_inputs)
    groups = groups._replace(vary=vary, pool=pool, inputs=noisy)
    observations = replace(observations, shared=groups)
    _check_settings(observations, groups, settings)
    _check_number(groups)
    _check_sizes(observations.data, groups, len(_free(model, settings)))
    _check_spare(observations.data, groups, settings)
    _check_independent(observations, groups)
    return observations


def differences_in_use(observations: Observations) -> str:
    """The first of the three options that the fit uses, or an empty string."""
    if (groups := observations.groups) is None:
        return ""
    used = {"vary": groups.vary, "pool": groups.pool, "group_inputs": groups.inputs}
    return next((option for option, names in used.items() if names), "")


def _names(option: str, given: Any) -> list[str]:
    if given is None or given is False:
        return []
    listed = isinstance(given, Iterable) and not isinstance(given, str | Mapping)
    names = list(given) if listed else [given]
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f"{option} must be a name or a list of names, not {given!r}.")
    return list(map(str, names))


def _free(model: Model, settings: Settings) -> list[str]:
    free = [n for n in model.param_names if not (model.fixed[n] or model.tied[n])]
    return free + [_SCATTER] * (settings.sigma_68 is None)


def _parameters(
    option: str, given: Any, model: Model, settings: Settings
) -> tuple[str, ...]:
    """In the model's order."""
    known = *model.param_names, _SCATTER
    free = _free(model, settings)
    names = free if given is True or given is np.True_ else _names(option, given)
    for name in names:
        if name not in known:
            raise ValueError(
                f"{option} names {name!r}, which cannot differ between groups. It takes "
                f"the model's parameters and the scatter: {', '.join(known)}."
            )
        if name not in free:
            state = "tied" if model.tied.get(name) else "fixed"
            raise ValueError(f"{option} names {name}, which is {state}. Free it first.")
    return tuple(name for name in known if name in names)


def _check_input(observations: Observations, groups: Groups, axis: int) -> None:
    """One measurement must stand for the whole group."""
    if observations.data.sampled[axis]:
        raise ValueError(
            f"group_inputs names {observations.names[axis]}, which cannot then be "
            "posterior samples. Give each group's value and its error."
        )
    data, name = observations.data, observations.names[axis]
    first = np.unique(groups.codes, return_index=True)[1][groups.codes]
    for subject, rows in (
        (name, data.values[axis, None]),
        (f"{name}err", np.stack([data.minus[axis], data.plus[axis]])),
        (f"the limit on {name}", data.limits[axis, None]),
    ):
        same = np.asarray(np.isclose(rows, rows[:, first], 1e-9, 0).all(axis=0))
        refuse_rows(
            observations.rows(~same),
            f"group_inputs names {name}, but {subject} differs from that of the first "
            "object of the same group",
            "Give every object its group's one measurement.",
        )
    if data.cuts is not None and data.cuts.made[axis].any():
        raise ValueError(
            f"group_inputs names {name}, so selected_above and selected_below cannot. They "
            "are for objects, and not for whole groups."
        )


def _check_settings(observations: Observations, groups: Groups, settings: Settings) -> None:
    if (option := differences_in_use(observations)) and settings.sampler == "emcee":
        raise ValueError(f"{option} needs NUTS, so it cannot be used with sampler='emcee'.")
    if groups.differing and settings.priors == "paper":
        raise ValueError(
            f"{option} cannot have priors='paper', which are for a single relation. Leave "
            "priors as 'auto'."
        )
    if groups.reports_offsets and "offset" in groups.differing:
        raise ValueError(
            f"{option} names a parameter called offset, which the offsets of group_err "
            "would hide in the results. Rename it, or leave out group_err."
        )
    x_prior = settings.x_prior
    if groups.inputs and (x_prior == "conditional" or not is_fitted_here(x_prior)):
        raise ValueError(
            "group_inputs infers the population of the groups' inputs, so x_prior must be "
            "'auto', 'xd' or 'joint'."
        )


def _check_number(groups: Groups) -> None:
    count = len(groups.labels)
    for option, used in (("pool", groups.pool), ("group_inputs", groups.inputs)):
        if used and count < _FEWEST_TO_POOL:
            hint = " For a few classes, use vary." * (option == "pool")
            raise ValueError(
                f"There are too few groups ({count}) for {option}, which needs at least "
                f"{_FEWEST_TO_POOL} to measure how they differ.{hint}"
            )
    if len(groups.pool) > _MAX_POOLED:
        raise ValueError(
            f"pool names {len(groups.pool)} parameters; the limit is {_MAX_POOLED}."
        )
    if count * len(groups.differing) > _MAX_VALUES:
        raise ValueError(
            f"vary and pool give the {count:,} groups {count * len(groups.differing):,} "
            f"values; the limit is {_MAX_VALUES:,}. Fit a random subset of the groups."
        )


def _check_sizes(data: Data, groups: Groups, n_free: int) -> None:
    """Each group must be able to measure what varies, and leave enough for the rest."""
    if not groups.vary:
        return
    detected, codes, count = data.limit == 0, groups.codes, len(groups.labels)
    places = np.unique(np.vstack([codes, data.inputs])[:, detected], axis=1)[0].astype(int)
    n_parameters = len({*groups.vary} - {_SCATTER})
    for found, needed, what in (
        (codes[detected], len(groups.vary), "objects that are not limits"),
        (places, n_parameters, "different inputs"),
    ):
        if (small := np.bincount(found, minlength=count) < needed).any():
            raise ValueError(
                f"The group {listed_labels(groups.labels[small].tolist())} is too small "
                f"for vary: its own {', '.join(groups.vary)} would need {needed} or more "
                f"{what}. Use pool, vary less, or join it to another group."
            )
    if data.size < (needed := n_free + (count - 1) * len(groups.vary)):
        raise ValueError(
            f"The groups are too small for vary: it leaves {needed} values to fit, with "
            f"only {data.size} objects. Use pool, or vary less."
        )


def _check_spare(data: Data, groups: Groups, settings: Settings) -> None:
    """Each group's own relation must not be able to pass through all of its objects."""
    own, most = len({*groups.differing} - {_SCATTER}), np.bincount(groups.codes).max()
    free = settings.sigma_68 is None and settings.sigma_prior is None
    if free and groups.pool and most <= own and not data.plus.any():
        raise ValueError(
            f"No group has more objects than its {own} parameters, and there are no "
            "errors, so the data cannot tell the spreads of pool from the scatter. Give "
            "the errors, fix sigma_68, or pool fewer parameters."
        )


def _check_independent(observations: Observations, groups: Groups) -> None:
    """An error that a group shares cannot be correlated with one object's own."""
    correlation: Array | None = observations.data.correlation
    if correlation is None or not groups.inputs:
        return
    own = np.delete(correlation[list(groups.inputs)], groups.inputs, axis=1)
    if own.any():
        raise ValueError(
            "group_inputs cannot be used with a corr, cov or cov_x that correlates such an "
            "input's error with that of a single object."
        )
