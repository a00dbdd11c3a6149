"""The private names of astropy.modeling on which we rely."""

import pytest
from astropy import units as u
from astropy.modeling import models

from astropy_tcup._inputs.model import astropy_internals as internals


def sets_a_unit():
    model = models.Linear1D()
    internals.set_parameter(model, "intercept", 2.0, u.ABmag)
    return model.intercept.quantity == 2 * u.ABmag


def sets_the_covariance():
    model = models.Linear1D()
    internals.set_covariance(model, "ours")
    return model.cov_matrix == "ours"


def hooks_the_call():
    model = models.Linear1D(2, 1)
    internals.set_hooks(model, lambda x, **_: internals.prepare_call(model, 10 * x), None)
    return model(1.0) == 21


def hooks_the_inverse():
    model = models.Linear1D(2, 1)
    internals.set_hooks(model, None, lambda: internals.native_inverse(model) | model)
    return model.inverse(5.0) == 5


def asks_for_units():
    return internals.claimed_units(models.Linear1D(), [u.s], u.m) == [u.m / u.s, u.m]


def sets_a_black_bodys_unit():
    model, unit = models.BlackBody(), u.MJy / u.sr
    internals.set_black_body_unit(model, unit)
    return model(1 * u.um).unit == internals.black_body_unit(model) == unit


@pytest.mark.parametrize(
    "use",
    [
        sets_a_unit,
        sets_the_covariance,
        hooks_the_call,
        hooks_the_inverse,
        asks_for_units,
        sets_a_black_bodys_unit,
    ],
)
def test_astropy_still_answers_to_it(use):
    advice = f"astropy has changed how one {use.__name__}: update {internals.__name__}."
    try:
        assert use(), advice
    except (AttributeError, TypeError, ValueError) as error:
        pytest.fail(f"{advice} {error!r}")
