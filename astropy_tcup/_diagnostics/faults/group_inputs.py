"""A noisy input was measured once for each group, but is fitted as if each object's was.

Its error would then average away within a group, which it does not.
"""

import numpy as np

from ..finding import Finding, Fit


def warning(fit: Fit) -> Finding | None:
    observations = fit.record.observations
    if (groups := observations.groups) is None or fit.call.suspect:
        return None
    data, codes = observations.own_data, groups.codes
    first = np.unique(codes, return_index=True)[1][codes]
    # In a few pairs, rounded values could agree by chance.
    if np.sum(first != np.arange(data.size)) < 3:
        return None
    for axis in data.noisy_inputs:
        if (data.values[axis] == data.values[axis, first]).all():
            name = observations.names[axis]
            return Finding(
                f"{name} has errors, but is the same for all the objects of a group. The "
                "fit takes those errors as independent, which biases the slope. If each "
                f'group has one measurement, use group_inputs="{name}".'
            )
    return None
