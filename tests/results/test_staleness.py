"""A posterior says when its model has moved on without it."""

import copy
import pickle

import pytest
from astropy import units as u
from astropy.modeling import models
from astropy.modeling.fitting import LinearLSQFitter, TRFLSQFitter

from astropy_tcup import DataWarning, NcupFitter, compare, load, plot, save

from ..helpers import line

X, Y, XERR, YERR = line()
STALE = "posterior no longer belongs to this model: slope"


@pytest.mark.parametrize(
    "use",
    [
        lambda fit: fit.posterior["slope"],
        lambda fit: fit.slope.posterior,
        lambda fit: fit.posterior.summary(),
        lambda fit: fit.posterior.predict([1]),
        lambda fit: fit.posterior.objects(draws=5),
        lambda fit: fit.posterior.to_table(),
        lambda fit: fit.posterior.to_arviz(thin=100),
        lambda fit: plot.fit(fit, outliers=None),
        lambda fit: plot.trace(fit),
        lambda fit: save(fit, "fit.asdf", overwrite=True),
        lambda fit: pickle.loads(pickle.dumps(fit)).posterior.summary(),
    ],
)
def test_a_refit_by_another_fitter_warns_once_at_each_use(plain_fit, use):
    refitted = LinearLSQFitter()(plain_fit, X, 7 * X)
    with pytest.warns(DataWarning, match=STALE) as caught:
        use(refitted)
    assert [warning.filename for warning in caught] == [__file__]
    use(plain_fit)


def test_the_warning_survives_a_file_and_shows_in_the_repr(plain_fit):
    refitted = LinearLSQFitter()(plain_fit, X, 7 * X)
    assert "EARLIER fit (slope" in repr(refitted.posterior)
    with pytest.warns(DataWarning, match=STALE):
        save(refitted, "fit.asdf")
    with pytest.warns(DataWarning, match=STALE):
        load("fit.asdf").posterior.summary()
    with pytest.raises(DataWarning, match=STALE):
        compare({"a": plain_fit, "b": refitted})


def test_only_a_physical_change_counts(unit_fit):
    twin = copy.deepcopy(unit_fit)
    twin.slope = twin.slope.quantity.to(u.km / u.h)
    assert len(twin.posterior.summary()) == 5
    twin.slope *= 1.01
    with pytest.warns(DataWarning, match=STALE):
        twin.posterior.summary()
    assert repr(twin.slope).startswith("Parameter(")


def test_a_fitted_part_of_a_compound(plain_fit):
    compound = plain_fit + models.Gaussian1D(1, 5, 1)
    refitted = TRFLSQFitter()(compound, X, 7 * X + models.Gaussian1D(2, 5, 1)(X))
    with pytest.warns(DataWarning, match=STALE):
        refitted[0].posterior.summary()

    ours = NcupFitter()(
        plain_fit + models.Polynomial1D(2, fixed={"c0": True, "c1": True}), X, Y
    )
    assert not hasattr(ours[0], "posterior")
    assert ours[0].cov_matrix is None
    with pytest.warns(DataWarning, match=STALE):
        assert LinearLSQFitter()(ours[0], X, 7 * X).slope.posterior is not None
    ours[0].slope = 7
    with pytest.warns(DataWarning, match=f"{STALE}_0 changed"):
        ours.posterior.summary()
