"""A background and the scatter's forms, from the call to the file."""

import pickle

import numpy as np
import numpyro.distributions as dist
import pytest
from astropy import units as u
from astropy.modeling import custom_model, models
from astropy.modeling.fitting import ModelsError
from astropy.utils.masked import Masked

from astropy_tcup import DataWarning, NcupFitter, TcupFitter, compare, load, plot, save

from .helpers import assert_recovers, line

RNG = np.random.default_rng(0)
X = RNG.normal(50, 10, 120)
Y = RNG.normal(2 * X, 3 * np.exp(0.06 * (X - 50)))
STRAYS = np.arange(120) >= 108
STRAY_X, STRAY_Y = np.where(STRAYS, RNG.normal([[110], [90]], 6, (2, 120)), [X, Y])
MASK = np.arange(120) == 3


def fit(x=X, y=Y, unit=u.s, **settings):
    data = Masked(x * unit, MASK), y * u.m, 0.3 * unit, 50 * u.cm
    return NcupFitter(**settings)(models.Linear1D(), *data)


@pytest.fixture(scope="module")
def fits():
    return {
        "varying": fit(scatter="varying"),
        "background": fit(STRAY_X, STRAY_Y, background=True, scatter="varying"),
        "orthogonal": fit(unit=u.m, scatter="orthogonal"),
    }


@pytest.mark.parametrize(
    ("option", "name", "unit"),
    [
        ("varying", "sigma_slope", 1 / u.s),
        ("background", "background_fraction", u.one),
        ("orthogonal", "sigma_orthogonal", u.m),
    ],
)
@pytest.mark.lengthy
def test_its_quantity_shows_everywhere_and_is_saved(fits, option, name, unit):
    fitted = fits[option]
    save(fitted, "fit.asdf")
    posterior, x = fitted.posterior, [40, 60] * fitted.input_units["x"]
    assert posterior.fit_info["priors"] == "wide"
    assert u.Quantity(posterior[name]).unit == unit
    summary = posterior.summary()
    assert summary[summary["name"] == name]["rhat"] < 1.01
    assert name in posterior.to_arviz(thin=200)["posterior"]
    assert len(plot.trace(fitted)) == len(summary)

    for copy in (load("fit.asdf"), pickle.loads(pickle.dumps(fitted))):
        again = copy.posterior
        assert again.fit_info == posterior.fit_info
        assert again.settings == posterior.settings
        assert (again.to_table() == posterior.to_table()).all()
        first, second = (p.objects(draws=20) for p in (posterior, again))
        assert (first.filled(0) == second.filled(0)).all()
        assert second["y_true"].mask.tolist() == MASK.tolist()
        draws = (p.predict(x, xerr=1, scatter=True, draws=20) for p in (posterior, again))
        np.testing.assert_array_equal(*draws)


@pytest.mark.parametrize("option", ["varying", "background"])
@pytest.mark.lengthy
def test_predictions_and_bands_are_of_the_members_and_widen(fits, option):
    fitted, x = fits[option], np.array([35, 50, 65])
    new = fitted.posterior.predict(x * u.s, scatter=True).to_value(u.m)
    np.testing.assert_allclose(np.median(new, axis=0), 2 * x, atol=2)
    np.testing.assert_allclose(new.std(axis=0), 3 * np.exp(0.06 * (x - 50)), rtol=0.3)

    across, up = plot.fit(fitted, data=False).collections[1].get_paths()[0].vertices.T
    widths = [np.ptp(up[across == across[np.abs(across - at).argmin()]]) / 2 for at in x]
    np.testing.assert_allclose(widths, new.std(axis=0), rtol=0.15)


def test_the_plot_shades_points_by_their_membership(fits):
    for figure in (plot.fit, plot.residuals, plot.edge_on):
        (shades,) = (
            marks.get_array()
            for marks in figure(fits["background"], outliers=None).collections
            if marks.get_array() is not None
        )
        assert (shades > 0.5).tolist() == STRAYS[~MASK].tolist()


def test_replicas_come_from_the_background_where_it_is(fits):
    groups = fits["background"].posterior.to_arviz(thin=20)
    centres = np.median(groups["posterior_predictive"]["y"], axis=(0, 1))
    np.testing.assert_allclose(centres[STRAYS[~MASK]], 90, atol=15)


@pytest.mark.lengthy
def test_a_plane_has_a_slope_and_a_pivot_for_each_input():
    rng = np.random.default_rng(0)
    x, y = rng.normal([[0], [40]], [[1], [0.5]], (2, 150))
    z = rng.normal(x + y, 0.3 * np.exp(0.5 * x - (y - 40)))
    x[:15], y[:15], z[:15] = rng.normal([8, 40, 40], 0.5, (15, 3)).T
    fitter = NcupFitter(scatter="varying", background=True)
    fitted = fitter(models.Planar2D(), x * u.s, y * u.dex(u.W), z * u.m)
    posterior = fitted.posterior
    assert posterior.fit_info["sigma_pivot"] == (
        np.median(x) * u.s,
        np.median(y) * u.dex(u.W),
    )
    assert posterior.fit_info == fitter.fit_info
    assert_recovers(fitted, sigma_slope_0=0.5 / u.s, sigma_slope_1=-1 / u.dex)
    assert plot.edge_on(fitted, outliers=None).get_ylabel().startswith("z")


@pytest.mark.filterwarnings("ignore::astropy_tcup.ComparisonWarning")
def test_compare_finds_a_fan_among_fits_of_any_kind(fits):
    kinds = {name: fits[name] for name in ("varying", "orthogonal")}
    table = compare(kinds | {"constant": fit(scatter="constant")})
    assert table["name"][0] == "varying"
    assert {*table["name"]} == {"constant", "varying", "orthogonal"}
    assert table["elpd_diff"][table["name"] == "constant"] < -10


def test_an_orthogonal_width_has_no_unit_unless_the_axes_share_one():
    assert type(fit(scatter="orthogonal").posterior["sigma_orthogonal"]) is np.ndarray
    with pytest.warns(DataWarning, match="x is in 'km' and y is in 'm'"):
        fit(unit=u.km, scatter="orthogonal")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"scatter": "vertical"}, "scatter must be 'auto', 'constant'"),
        ({"scatter": 0.1}, "use sigma_68"),
        ({"background": "yes"}, "background must be True or False"),
        ({"background": True, "x_prior": dist.Normal()}, "background=True.*x_prior"),
        ({"scatter": "varying", "sigma_68": 0 * u.m}, "varying.*sigma_68 is 0"),
        ({"scatter": "orthogonal", "background": True}, "orthogonal.*background=True"),
        ({"scatter": "orthogonal", "x_prior": "joint"}, "orthogonal.*x_prior"),
        ({"scatter": "orthogonal", "n_components": 2}, "orthogonal.*n_components"),
        ({"scatter": "orthogonal", "priors": "paper"}, "orthogonal.*priors='paper'"),
    ],
)
def test_settings_are_refused_by_name(settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        NcupFitter(**settings)


def test_orthogonal_scatter_refuses_curves_and_limits():
    fitter, (x, y, *_) = TcupFitter(scatter="orthogonal"), line()
    for model in (models.Polynomial1D(2), models.Gaussian1D()):
        with pytest.raises(ModelsError, match="'orthogonal' is for lines and planes"):
            fitter(model, x, y)
    with pytest.raises(ValueError, match=r"'orthogonal'.*upper_limit.*in row 2\."):
        fitter(models.Linear1D(), x, y, upper_limit=np.arange(30) == 2)


def test_an_options_name_is_reserved_only_while_it_is_in_use():
    @custom_model
    def named(x, sigma_slope=1.0, level=0.0):
        return sigma_slope * x + level

    assert_recovers(NcupFitter()(named(), *line()), sigma_slope=2)
    with pytest.raises(ModelsError, match="needs the name 'sigma_slope'"):
        NcupFitter(scatter="varying")(named(), *line())
