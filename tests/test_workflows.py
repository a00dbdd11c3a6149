"""Other packages that take an astropy fitter."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import dask.array as da
import numpy as np
import numpyro.distributions as dist
import pytest
from astropy import units as u
from astropy.modeling import Fittable1DModel, Parameter, models
from astropy.modeling.fitting import (
    FittingWithOutlierRemoval,
    LinearLSQFitter,
    ModelsError,
    parallel_fit_dask,
)
from astropy.nddata import StdDevUncertainty
from astropy.stats import sigma_clip
from astropy.table import Table
from photutils.psf import CircularGaussianPRF, PSFPhotometry
from specutils import SpectralRegion, Spectrum
from specutils.fitting import fit_continuum, fit_generic_continuum, fit_lines

from astropy_tcup import DataWarning, NcupFitter, TcupFitter
from astropy_tcup._inference.runtime import compilation

from .helpers import assert_agree, assert_recovers, line

WAVELENGTH = np.linspace(5000, 6000, 200) * u.AA
CONTINUUM = (10 + 2 * np.sin((WAVELENGTH.value - 5000) / 500)) * u.Jy


def spectrum(flux, **keywords):
    rng = np.random.default_rng(0)
    flux = flux + rng.normal(0, 0.1, 200) * u.Jy
    flux[rng.choice(200, 8, replace=False)] += rng.uniform(3, 100, 8) * u.Jy  # cosmic rays
    uncertainty = StdDevUncertainty(np.full(200, 0.1))
    return Spectrum(
        flux=flux, spectral_axis=WAVELENGTH, uncertainty=uncertainty, **keywords
    )


@pytest.mark.parametrize(
    "fit", [fit_continuum, partial(fit_generic_continuum, median_window=1)]
)
@pytest.mark.lengthy
def test_continuum_through_cosmic_rays_and_lines(fit):
    lines = sum(models.Gaussian1D(4, mean, 5)(WAVELENGTH.value) for mean in (5200, 5650))
    data = spectrum(CONTINUUM + lines * u.Jy)
    fitted = fit(data, fitter=TcupFitter())
    assert np.abs(fitted(WAVELENGTH) - CONTINUUM).max() < 0.1 * u.Jy
    assert fitted.posterior["c3"].shape == (4000,)
    plain = fit(data, fitter=LinearLSQFitter())
    assert np.abs(plain(WAVELENGTH) - CONTINUUM).max() > 0.2 * u.Jy


@pytest.mark.lengthy
def test_masks_windows_and_excluded_regions():
    mask = np.arange(200) % 10 == 0
    fitted = fit_lines(
        spectrum((WAVELENGTH / (500 * u.AA)) * u.Jy, mask=mask),
        models.Linear1D(),
        fitter=TcupFitter(),
        weights="unc",
        window=(5100 * u.AA, 5900 * u.AA),
        exclude_regions=[SpectralRegion(5400 * u.AA, 5500 * u.AA)],
        get_fit_info=True,
    )
    x = WAVELENGTH.value
    used = ~mask & (x >= 5100) & (x <= 5900) & ~((x > 5400) & (x < 5500))
    assert fitted.meta["fit_info"]["n_points"] == used.sum()
    assert_recovers(fitted, slope=u.Jy / (500 * u.AA), intercept=0 * u.Jy)
    assert fitted(WAVELENGTH).unit == u.Jy


@pytest.mark.lengthy
def test_an_emission_line_through_cosmic_rays():
    truth = models.Gaussian1D(2 * u.Jy, 5500 * u.AA, 30 * u.AA)
    guess = models.Gaussian1D(1 * u.Jy, 548 * u.nm, 5 * u.nm)
    fitted = fit_lines(
        spectrum(truth(WAVELENGTH)), guess, fitter=TcupFitter(), weights="unc"
    )
    assert_recovers(fitted, amplitude=2 * u.Jy, mean=5500 * u.AA, stddev=30 * u.AA)
    assert fitted.mean.posterior.pdf_std() < 2 * u.AA


@pytest.mark.filterwarnings("ignore::astropy_tcup.PriorWarning")
def test_fitting_with_outlier_removal():
    x, y, _, yerr = line()
    y[4] += 20
    fitter = FittingWithOutlierRemoval(NcupFitter(), sigma_clip, niter=3, sigma=3)
    fitted, clipped = fitter(models.Linear1D(), x, y, weights=1 / yerr)
    assert clipped[4]
    assert fitter.fit_info["n_points"] == (~clipped).sum()
    assert_recovers(fitted, slope=2, intercept=1)


@pytest.mark.lengthy
def test_a_plane_on_an_image_grid():
    y, x = np.mgrid[:15, :20]
    image = np.random.default_rng(0).normal(5 + 0.1 * x - 0.2 * y, 0.1)
    image[7:9, 3:5] += 50  # a star
    fitted = TcupFitter()(models.Planar2D(), x, y, image, zerr=0.1)
    assert_recovers(fitted, intercept=5, slope_x=0.1, slope_y=-0.2)
    assert fitted(x, y).shape == image.shape


@pytest.fixture(params=["threads", "processes", "cluster"])
def scheduler(request):
    if request.param != "cluster":
        yield request.param
        return
    from dask.distributed import Client, LocalCluster

    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "threads_per_worker": 1,
    }
    with LocalCluster(n_workers=1, **options) as cluster, Client(cluster) as client:
        yield client


@pytest.mark.lengthy
def test_parallel_fit_dask(scheduler, monkeypatch):
    x, slopes = np.linspace(0, 5, 30), np.arange(1.0, 5)
    cube = np.random.default_rng(0).normal(slopes[:, None] * x, 0.2)
    mask = np.arange(30) < np.arange(4)[:, None]
    cube[mask] = np.nan
    expected = TcupFitter()(models.Linear1D(), x[2:], cube[2, 2:], weights=np.full(28, 5.0))
    monkeypatch.setattr(compilation, "_start", None)
    fitted = parallel_fit_dask(
        model=models.Linear1D(),
        fitter=TcupFitter(),
        data=cube,
        weights=np.full(cube.shape, 5.0),
        mask=mask,
        world=(x,),
        fitting_axes=1,
        chunk_n_max=2,
        scheduler=scheduler,
    )
    np.testing.assert_allclose(fitted.slope.value, slopes, atol=0.1)
    assert fitted.slope.value[2] == expected.slope.value


def test_threads_that_share_a_fitter_each_read_their_own_fit_info():
    fitter, finished = NcupFitter(), threading.Barrier(2)

    def count(size):
        fitter(models.Linear1D(), *line(size))
        finished.wait(timeout=120)
        return fitter.fit_info.n_points

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(count, [20, 30])) == [20, 30]


@pytest.mark.parametrize("scheduler", ["threads", "processes"])
@pytest.mark.lengthy
def test_parallel_fit_dask_converts_priors_and_bounds(scheduler):
    x = np.linspace(0, 5, 30) * u.um
    cube = np.random.default_rng(0).normal(np.tile(x.value, (2, 1)), 0.2) * u.Jy
    model = models.Linear1D(
        900 * u.mJy / u.um, 150 * u.mJy, bounds={"intercept": (100, 200)}
    )
    model.slope.prior, fitter = dist.Normal(1000.0, 1.0), NcupFitter()
    fitted = parallel_fit_dask(
        model=model,
        fitter=fitter,
        data=cube,
        world=(x,),
        fitting_axes=1,
        scheduler=scheduler,
    )
    for row, slope, intercept in zip(cube, fitted.slope, fitted.intercept, strict=True):
        direct = fitter(model, x, row)
        assert slope == pytest.approx(direct.slope.value, abs=3e-4)
        assert slope == pytest.approx(1, abs=2e-3)
        assert intercept == pytest.approx(direct.intercept.value, abs=0.01)


def test_parallel_fit_dask_with_a_guess_for_each_row_and_then_no_units():
    x, fitter = np.linspace(0, 5, 30), NcupFitter()
    cube = np.random.default_rng(0).normal(np.tile(x, (2, 1)), 0.2)
    guesses = models.Linear1D([900, 950] * u.mJy / u.um, [0, 0] * u.mJy)
    for model, slope, data, world in (
        (guesses, 1000.0, cube * u.Jy, x * u.um),
        (models.Linear1D(), 1.0, cube, x),
    ):
        model.slope.prior = dist.Normal(slope, slope / 1000)
        given = {"data": data, "world": (world,), "fitting_axes": 1, "scheduler": "threads"}
        fitted = parallel_fit_dask(model=model, fitter=fitter, **given)
        np.testing.assert_allclose(fitted.slope.value, 1, atol=2e-3)


@pytest.mark.parametrize(("unit", "per_jansky"), [(1, 1), (u.mJy, 1000)])
def test_fit_continuum_honours_a_prior(unit, per_jansky):
    model = models.Chebyshev1D(1, domain=(4000, 8000), c0=10 * unit, c1=0 * unit)
    model.c1.prior = dist.Normal(0.5 * per_jansky, 1e-4 * per_jansky)
    fitted = fit_continuum(spectrum(CONTINUUM), model, fitter=NcupFitter())
    assert fitted.c1.value == pytest.approx(0.5, abs=1e-4)
    assert fitted.c1.std == pytest.approx(1e-4, rel=0.1)
    assert fitted.domain == (4000, 8000)


def assert_as_the_direct_call(model, data, fitter):
    """The values, since the parameters come back in other units."""
    through = fit_lines(data, model, fitter=fitter)
    direct = fitter(model, WAVELENGTH, data.flux)
    assert u.allclose(through(WAVELENGTH), direct(WAVELENGTH), atol=0.005 * u.Jy)
    return through, direct


@pytest.mark.parametrize("height", [1.0, 1000 * u.mJy])
@pytest.mark.parametrize("fixed", [False, True])
@pytest.mark.lengthy
def test_fit_lines_converts_values_and_bounds(height, fixed):
    @models.custom_model
    def bump(x, a=1.0, m=1.0, s=1.0):
        return a * np.exp(-(((x - m) / s) ** 2) / 2)

    data = spectrum(bump(2, 5500, 40)(WAVELENGTH.value) * u.Jy)
    model = bump(height, 551 * u.nm, 3 * u.nm, bounds={"s": (1, 10)}, fixed={"s": fixed})
    through, _ = assert_as_the_direct_call(model, data, TcupFitter())
    assert through.s.value == pytest.approx(30 if fixed else 40, abs=2)
    assert through.s.bounds == pytest.approx((10, 100))


@pytest.mark.lengthy
def test_fit_lines_keeps_a_domain_and_converts_a_fixed_scatter():
    model = models.Chebyshev1D(2, c0=11, domain=(4000, 8000), fixed={"c0": True})
    fitter = TcupFitter(sigma_68=100 * u.mJy)
    through, direct = assert_as_the_direct_call(model, spectrum(CONTINUUM), fitter)
    assert through.domain == (4000, 8000)
    assert through.posterior["sigma_68"][0] == pytest.approx(0.1)
    assert_agree(through.posterior["c1"], direct.posterior["c1"])


def test_a_model_that_specutils_cannot_rebuild_is_refused():
    class Pivoted(Fittable1DModel):
        height, slope, pivot = Parameter(default=1), Parameter(default=0), 0.0

        def evaluate(self, x, height, slope):
            return height + slope * (x - self.pivot)

    model = Pivoted()
    model.pivot = 5500.0
    with pytest.raises(ModelsError, match="specutils has rebuilt"):
        fit_continuum(spectrum(CONTINUUM), model, fitter=NcupFitter())


@pytest.mark.parametrize("unit", [u.Jy, u.Jy / u.sr])
@pytest.mark.lengthy
def test_a_black_body_and_a_fixed_scatter_through_either_caller(unit):
    x, fitter = np.linspace(0.3, 2, 30) * u.um, NcupFitter(sigma_68=0.05 * unit)
    truth = models.BlackBody(6000 * u.K, 1e-18)(x).to_value(u.Jy / u.sr)
    cube = np.random.default_rng(0).normal([truth, truth], 0.05) * unit
    model = models.BlackBody(5000 * u.K, 2e-18)
    given = {"data": cube, "world": (x,), "fitting_axes": 1, "scheduler": "synchronous"}
    many = parallel_fit_dask(model=model, fitter=fitter, **given)
    one = fit_continuum(Spectrum(flux=cube[1], spectral_axis=x), model, fitter=fitter)
    direct = fitter(model, x, cube[1])
    assert_recovers(direct, temperature=6000 * u.K)
    for found in (many.temperature.quantity[1], one.temperature.quantity):
        assert abs(found - direct.temperature).value < 0.2 * direct.temperature.std


def test_parallel_fit_dask_converts_arguments_that_have_units():
    x, y, _, _ = line()
    fitter, errors = NcupFitter(sigma_68=300 * u.mJy), {"yerr": 200 * u.mJy}
    y = np.ma.array(y + 100 * (x > 7), mask=x > 7)
    given = {"data": da.from_array(y[None].repeat(2, 0), asarray=False), "data_unit": u.Jy}
    given |= {"world": (x * u.s,), "fitting_axes": 1}
    fitted = parallel_fit_dask(
        model=models.Linear1D(),
        fitter=fitter,
        fitter_kwargs=errors,
        scheduler="threads",
        **given,
    )
    direct = fitter(models.Linear1D(), x[~y.mask] * u.s, y.compressed() * u.Jy, **errors)
    assert u.allclose(fitted.slope.quantity, direct.slope.quantity)


@pytest.mark.lengthy
def test_psf_photometry_has_errors():
    y, x = np.mgrid[:15, :15]
    truth = CircularGaussianPRF(flux=500, x_0=7.2, y_0=6.9, fwhm=3)
    image = np.random.default_rng(0).normal(truth(x, y), 0.5)

    def measure(**fitter):
        photometry = PSFPhotometry(CircularGaussianPRF(fwhm=3), (7, 7), **fitter)
        start = Table({"x": [7.0], "y": [7.0], "flux": [400.0]})
        return photometry(image, error=np.full_like(image, 0.5), init_params=start)[0]

    ours, theirs = measure(fitter=TcupFitter()), measure()
    for name in ("x", "y", "flux"):
        error = theirs[f"{name}_err"]
        assert ours[f"{name}_fit"] == pytest.approx(theirs[f"{name}_fit"], abs=error / 2)
        assert ours[f"{name}_err"] == pytest.approx(error, rel=0.3)


@pytest.mark.lengthy
def test_photutils_flags_a_fit_that_has_not_converged():
    y, x = np.mgrid[:15, :15]
    truth = CircularGaussianPRF(flux=500, x_0=7, y_0=7, fwhm=3)
    image = np.random.default_rng(0).normal(truth(x, y), 0.5)
    start, error = Table({"x": [7.0], "y": [7.0], "flux": [400.0]}), 0.5 + 0 * image
    for draws, flag in ((20, 8), (1000, 0)):
        fitter = TcupFitter(draws=draws)
        photometry = PSFPhotometry(CircularGaussianPRF(fwhm=3), (7, 7), fitter=fitter)
        with warnings.catch_warnings(action="ignore"):
            assert photometry(image, error=error, init_params=start)["flags"][0] == flag


@pytest.mark.lengthy
@pytest.mark.parametrize("unit", [1, u.Jy])
def test_parallel_fit_dask_takes_a_mask_alone_as_no_errors(unit):
    x, mask = np.linspace(0, 5, 30), np.arange(60).reshape(2, 30) % 7 == 0
    data = np.random.default_rng(0).normal(1e-3 * x, 1e-4, (2, 30)) + mask
    given = {"data": data * unit, "mask": mask, "world": (x * unit,), "fitting_axes": 1}
    fitted = parallel_fit_dask(
        model=models.Linear1D(), fitter=TcupFitter(), scheduler="synchronous", **given
    )
    direct = TcupFitter()(models.Linear1D(), x, np.ma.MaskedArray(data, mask)[1])
    assert fitted.slope.value[1] == pytest.approx(direct.slope.value)
    np.testing.assert_allclose(fitted.slope.value, 1e-3, rtol=0.05)


@pytest.mark.lengthy
def test_a_continuum_that_specutils_has_smoothed_says_so():
    with pytest.warns(DataWarning, match="smoothed the spectrum.*median_window=1"):
        fit_generic_continuum(spectrum(CONTINUUM), fitter=TcupFitter())
