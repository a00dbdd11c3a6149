"""Share the arguments of a call with several outputs among those outputs."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..._model.arrays import Array
from .arguments import Signature, bind
from .columns import MAX_VALUES, read_column, refuse_rows
from .cuts import CUT_OPTIONS
from .errors import ROUNDING, read_matrices
from .observations import OPTIONS, Observations
from .samples import holds_samples

_BY_AXIS = ("upper_limit", "lower_limit", *CUT_OPTIONS)
_REFUSED = ("groups", "group_err", "vary", "pool", "group_inputs", "cov_y")


def share_out(
    signature: Signature, positional: Sequence[Any], keywords: dict[str, Any], count: int
) -> tuple[list[dict[str, Any]], Array | None]:
    """The arguments of each output by name, and any whole ``cov`` (N, K + M, K + M)."""
    *inputs, output = signature.axes
    given = bind(signature.axes, positional, keywords, (*OPTIONS, "inplace"))
    if count > 1 and (option := next(filter(given.__contains__, _REFUSED), None)):
        raise ValueError(
            f"{option} cannot be used with several outputs. Fit each output on its own."
        )
    size = math.prod(getattr(given[inputs[0]], "shape", ()))
    if size > (most := MAX_VALUES // (len(inputs) + count) ** 2):
        raise ValueError(
            f"There are {size:,} points, and the limit for {count} outputs is {most:,}. "
            "Fit a random subset."
        )
    listed = {output, f"{output}err", "weights", *["corr"] * (len(inputs) == 1)}
    each: list[dict[str, Any]] = [{} for _ in range(count)]
    for name, value in given.items():
        entries = [value] * count
        if name in listed:
            entries = _entries(name, value, count, scalar=name != output)
        elif name in _BY_AXIS:
            entries = _by_axis(name, value, signature, count)
        for own, entry in zip(each, entries, strict=True):
            own[name] = entry
    if count > 1 and any(holds_samples(own[output]) for own in each):
        raise TypeError(
            f"With several outputs, {output} cannot hold a Distribution of samples; only "
            "the inputs can. Pass the outputs' means, and their covariance as cov."
        )
    # A cov beside samples is left as it is, to be refused when the samples are read.
    if "cov" not in given or count == 1 or any(holds_samples(given[k]) for k in inputs):
        return each, None

    like, size = read_column(inputs[0], given[inputs[0]]), len(inputs) + count
    cov = read_matrices("cov", given["cov"], like, size)
    values = np.ma.MaskedArray(cov.values, cov.mask).reshape(*like.values.shape, size, size)
    for number, own in enumerate(each):
        axes = [*range(len(inputs)), len(inputs) + number]
        own["cov"] = values[..., axes, :][..., axes]
        if cov.unit is not None:
            own["cov"] = np.ma.MaskedArray(own["cov"].data << cov.unit, own["cov"].mask)
    return each, np.where(cov.mask, np.nan, cov.values)


def _entries(name: str, value: Any, count: int, scalar: bool = False) -> list[Any]:
    """One for each output. With ``scalar``, one number may serve for them all."""
    shape = getattr(value, "shape", ())
    if scalar and not shape and (np.isscalar(value) or hasattr(value, "unit")):
        return [value] * count
    if not (isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and shape)):
        raise TypeError(
            f"With {count} models, {name} must be a list with an entry for each of them"
            f"{', or None for an output that it does not apply to' * (name in _BY_AXIS)}."
        )
    if len(value) != count:
        raise ValueError(
            f"{name} has {len(value)} entries, but there are {count} models. It must be a "
            "list with an entry for each of them."
        )
    return list(value)


def _by_axis(name: str, value: Any, signature: Signature, count: int) -> list[Any]:
    """A list is for the outputs. A dict may speak of the inputs too, which all share."""
    if not isinstance(value, Mapping):
        entries = _entries(name, value, count)
        if any(isinstance(entry, Mapping) for entry in entries):
            raise TypeError(
                f"{name} is a list of dicts. Pass one dict, with a list for the outputs."
            )
        return entries
    axes = dict(zip(signature.names, signature.axes, strict=True))
    axes |= zip(signature.axes, signature.axes, strict=True)
    shared, output = {axes.get(k, k): a for k, a in value.items()}, signature.axes[-1]
    if shared.get(output) is None:
        return [shared] * count
    entries = _entries(f"{name}[{output!r}]", shared[output], count)
    return [shared | {output: entry} for entry in entries]


def error_correlation(outputs: Sequence[Observations], cov: Array | None) -> Array | None:
    """(K + M, K + M, N), of the errors on the inputs and then on all of the outputs."""
    first = outputs[0]
    if all(own.data.correlation is None for own in outputs):
        return None
    n_inputs = len(first.data.inputs)
    whole = np.eye(n_inputs + len(outputs))[..., None].repeat(first.data.size, axis=-1)
    for number, own in enumerate(outputs):
        if own.data.correlation is not None:
            axes = [*range(n_inputs), n_inputs + number]
            whole[np.ix_(axes, axes)] = own.data.correlation

    name, advice = "corr", "The outputs' errors must then be correlated too: pass cov."
    if cov is not None:
        name, advice = "cov", ""
        whole[n_inputs:, n_inputs:] = _between_outputs(outputs, cov[first.used])
    refuse_rows(
        first.rows(np.linalg.eigvalsh(whole.T)[:, 0] < -ROUNDING),
        f"The covariance of all the errors that {name} gives is not positive definite",
        advice,
    )
    with_outputs = whole[:n_inputs, n_inputs:].any(axis=(0, 1))
    refuse_rows(
        first.rows(np.asarray(with_outputs & first.data.limits[:-1].any(axis=0))),
        f"With several outputs, {name} cannot correlate their errors with the inputs' "
        "where an input is an upper_limit or lower_limit, as it does",
    )
    return whole


def _between_outputs(outputs: Sequence[Observations], cov: Array) -> Array:
    """Their correlations (M, M, N). An output with no error has none."""
    count = len(outputs)
    noisy = np.array([own.data.plus[-1] > 0 for own in outputs])
    given = np.array([own.measured for own in outputs])
    cov = cov[:, -count:, -count:].transpose(1, 2, 0)
    both, errors = (
        noisy & noisy[:, None],
        np.sqrt(np.where(noisy, np.einsum("jjn->jn", cov), 1)),
    )
    correlation = np.where(both, cov, np.eye(count)[..., None]) / errors / errors[:, None]
    faults = {
        "is masked, NaN or infinite between two outputs": both & ~np.isfinite(cov),
        "is not positive definite": given & given[:, None] & ~both & (np.abs(cov) > 0),
        "is not symmetric": np.abs(correlation - correlation.swapaxes(0, 1)) > ROUNDING,
    }
    for fault, entries in faults.items():
        refuse_rows(outputs[0].rows(np.any(entries, axis=(0, 1))), f"cov {fault}")
    return np.asarray(correlation + correlation.swapaxes(0, 1)) / 2
