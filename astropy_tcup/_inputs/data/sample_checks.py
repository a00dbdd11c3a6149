"""The ways in which posterior samples can mislead a fit."""

from collections.abc import Iterator

import numpy as np
from scipy.special import fdtrc

from ..._model.arrays import Array
from ..._model.measurement.samples import MAX_GAUSSIANS, SampleMixture, effective_size
from ...exceptions import DataWarning
from .columns import first_rows

_FEW = 100  # effective samples, with which a mean is good to a tenth of the error
_MAX_MISFIT = 0.1  # see `SampleMixture`. A hard edge has none, and a thin ring 0.4.
_LISTED = 12  # rows named in a warning
_OBJECTS, _SAMPLES = 200, 2000  # that are searched for correlations
# The sum of one object's squared correlations with the others, below which they hardly
# matter, and the rate of false alarms.
_LEAST_SHARED, _LEVEL = 0.05, 1e-6


def doubts(
    names: list[str],
    output: str,
    standard: Array,
    weights: Array,
    mixture: SampleMixture,
    used: Array,
) -> Iterator[DataWarning]:
    """For the joint samples (D, N, S) of these axes, in the rows that are ``used``."""

    def rows(marked: Array) -> str:
        whole = np.zeros(len(used), bool)
        whole[used] = marked
        return first_rows(whole, _LISTED)

    subject, sizes = " and ".join(names), effective_size(weights)
    if (
        few := sizes < np.minimum(_FEW, np.count_nonzero(standard.any(axis=0), 1) / 2)
    ).any():
        yield DataWarning(
            f"Dividing by sample_log_prior leaves {subject} too few effective samples "
            f"(down to {sizes[few].min():.0f}) in {rows(few)}. The prior was narrower than "
            "what the data allow, so the samples do not trace those objects' likelihoods. "
            "Sample them again with a wider prior."
        )
    if (poor := mixture.misfit > _MAX_MISFIT).any():
        yield DataWarning(
            f"A mixture of {MAX_GAUSSIANS} Gaussians describes the samples of {subject} "
            f"poorly in {rows(poor)}, and blurs their finer structure. That matters if the "
            "intrinsic scatter is as fine. A change of variable may help."
        )
    for name, own in zip(names, standard, strict=True):
        if (largest := _shared_correlation(own)) is not None:
            remedy = f"Pass their means as {name}, and their covariance between objects as"
            if name != output:
                remedy = (
                    f"Pass their means as {name}, and add the slope squared times their "
                    f"covariance between objects to that of {output}, as"
                )
            yield DataWarning(
                f"The samples of {name} are correlated between objects (by up to "
                f"{largest:.2f}), but the fit takes the objects as independent. {remedy} "
                "cov_y."
            )


def _shared_correlation(samples: Array) -> float | None:
    """The largest correlation between two objects, if there is more than chance would give.

    A chain's autocorrelation adds to chance. We measure that by pairing each object's chain
    with the others' run backwards.
    """
    samples = samples[samples.any(axis=1)]
    # Neighbours in a table are the likeliest to share an error, so we take runs of them.
    runs = np.array_split(np.arange(len(samples)), 10)
    samples = samples[np.concatenate([run[: _OBJECTS // 10] for run in runs])]
    samples = samples[:, :: -(-samples.shape[1] // _SAMPLES)].clip(-3, 3)
    samples = samples[np.ptp(samples, axis=1) > 0]
    size, length = samples.shape
    if size < 2:
        return None
    pairs, both = np.triu_indices(size, 1), np.corrcoef(samples, samples[:, ::-1]) ** 2
    found, chance = (
        both[:size, :size][pairs],
        max(both[:size, size:][pairs].mean(), 1 / length),
    )
    shared, count = (found.mean() - chance) * (size - 1), len(found)
    if shared > _LEAST_SHARED and fdtrc(count, count, found.mean() / chance) < _LEVEL:
        return float(np.sqrt(found.max()))
    return None
