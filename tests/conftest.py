import pytest
from astropy import units as u
from astropy.modeling.models import Linear1D

from astropy_tcup import NcupFitter, PriorWarning, TcupFitter
from benchmarks.real_data import real_data

from .helpers import line


@pytest.fixture(scope="session")
def plain_fit():
    return TcupFitter()(Linear1D(), *line())


@pytest.fixture(scope="session")
def unit_fit():
    x, y, xerr, yerr = line()
    return TcupFitter()(Linear1D(), x * u.s, y * u.m, xerr * u.s, yerr * u.m)


@pytest.fixture(scope="session")
def hogg_fits():
    model, data = real_data("hogg")
    with pytest.warns(PriorWarning, match="sigma_68"):
        return {
            "t": TcupFitter(priors="paper")(model, **data),
            "normal": NcupFitter(priors="paper")(model, **data),
        }
