import numpy as np

from astropy_tcup._model.part import constrain
from astropy_tcup._model.population.joint import Gaussians
from astropy_tcup._model.relation.variables import Affine, Variables
from astropy_tcup._model.scatter.sigma_68 import Sigma68
from astropy_tcup._model.scatter.student import Nu
from astropy_tcup._model.user_prior import UserPrior


def test_log_jacobian_matches_differences():
    bounds, same = np.array([[-1.0, 0.0], [2.0, 1e300]]), Affine(np.zeros(2), np.eye(2))
    unknowns = (
        Variables(same, same, same, bounds, (), *[None] * 7),
        Sigma68(
            np.log([0.01, 3]), 1e-10, 0.3, 0.4, *[1] * 5, UserPrior.of(None, (0.01, 3)), 1
        ),
        Nu(np.log([1, 50]), None),
        Gaussians(np.zeros((2, 1)), np.ones((2, 1)), None, 2, None),
    )
    assert sum(unknown.size for unknown in unknowns) == 15

    def flat(position):
        values, _ = constrain(unknowns, position)
        values["population.weights"] = values["population.weights"][:-1]
        del values["population.covs"]  # they follow from the widths and tilts
        return np.concatenate([np.ravel(v) for v in values.values()])

    gaps = []
    for position in np.random.default_rng(0).normal(0, 1.5, (5, 15)):
        jacobian = [
            (flat(position + h) - flat(position - h)) / 2e-6 for h in 1e-6 * np.eye(15)
        ]
        gaps.append(np.linalg.slogdet(jacobian)[1] - constrain(unknowns, position)[1])
    assert np.ptp(gaps) < 1e-4
