"""Bad values of vary, pool and group_inputs get an error that names them."""

import numpy as np
import pytest
from astropy.modeling import custom_model, models
from astropy.modeling.fitting import ModelsError

from astropy_tcup import NcupFitter

LABELS = np.repeat(["a", "b", "c"], [2, 10, 12])
X = np.linspace(0, 1, 24)
DATA = {"x": X, "y": np.cos(20 * X), "yerr": 0.1, "groups": LABELS}
SHARED = {"x": np.repeat([0.0, 1.0, 3.0], [2, 10, 12]), "xerr": 0.1, "group_inputs": "x"}


@pytest.mark.parametrize(
    ("keywords", "settings", "words"),
    [
        ({"vary": "slop"}, {}, "vary names 'slop'.*slope, intercept, sigma_68"),
        ({"pool": ["nu"]}, {}, "pool names 'nu', which cannot differ"),
        ({"vary": "sigma_68"}, {"sigma_68": 1}, "vary names sigma_68, which is fixed"),
        ({"vary": ["slope"], "pool": True}, {}, "slope cannot be in both vary and pool"),
        ({"vary": True}, {}, "group 'a' is too small for vary.*3 or more objects"),
        ({"vary": "slope", "upper_limit": LABELS == "b"}, {}, "'b'.*not limits"),
        ({"vary": ["slope", "intercept"], "x": X.round()}, {}, "different inputs"),
        ({"vary": "intercept", "groups": np.arange(24)}, {}, "26 values.*only 24"),
        ({"pool": "slope", "groups": X > 0.5}, {}, r"too few groups \(2\) for pool.*vary"),
        ({"vary": "slope", "groups": None}, {}, "vary needs groups"),
        ({"group_inputs": "x", "groups": None}, {}, "group_inputs needs groups"),
        ({"vary": "slope"}, {"sampler": "emcee"}, "vary.*emcee"),
        ({"pool": "slope"}, {"priors": "paper"}, "pool cannot have priors='paper'"),
        ({"group_inputs": "w"}, {}, "group_inputs names the axis 'w'"),
        ({"group_inputs": "y"}, {}, "group_inputs names the output"),
        (SHARED | {"x": X}, {}, "but x differs.*rows 1, 3"),
        (SHARED | {"xerr": 0.1 + X}, {}, "but xerr differs"),
        (SHARED | {"corr": 0.3}, {}, "group_inputs cannot be used with a corr"),
        (SHARED | {"selected_above": {"x": -1}}, {}, "group_inputs.*selected_above"),
    ],
)
def test_a_bad_value(keywords, settings, words):
    with pytest.raises(ValueError, match=words):
        NcupFitter(**settings)(models.Linear1D(), **DATA | keywords)


@pytest.mark.parametrize("keywords", [{"vary": 1}, {"pool": [0]}, {"group_inputs": True}])
def test_a_bad_type(keywords):
    with pytest.raises(TypeError, match=f"{next(iter(keywords))} must be a name"):
        NcupFitter()(models.Linear1D(), **DATA | keywords)


@pytest.mark.parametrize("kind", ["fixed", "tied"])
def test_a_parameter_that_is_not_free(kind):
    value = True if kind == "fixed" else lambda model: model.intercept
    with pytest.raises(ValueError, match=f"pool names slope, which is {kind}"):
        NcupFitter()(models.Linear1D(**{kind: {"slope": value}}), **DATA, pool="slope")


def test_a_curve_with_no_gradient():
    with pytest.raises(ModelsError, match=r"vary needs NUTS.*moves a step"):
        NcupFitter()(models.Box1D(1, 0.5, 0.4), **DATA, vary="amplitude")
    centred = custom_model(lambda x, slope=1.0: np.exp(slope) * (x - x.mean()))
    with pytest.raises(ModelsError, match=r"pool cannot.*depends on the other inputs"):
        NcupFitter()(centred(), **DATA, pool="slope")
