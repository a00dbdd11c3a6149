import stat
from pathlib import Path

import asdf
import numpy as np
import numpyro.distributions as dist
import pytest
from astropy import constants
from astropy import units as u
from astropy.cosmology.units import littleh
from astropy.modeling import models
from astropy.table import MaskedColumn

from astropy_tcup import (
    AsymmetricError,
    Hyperplane,
    NcupFitter,
    TcupFitter,
    load,
    plot,
    save,
)
from benchmarks.recipes import posterior_of

from ...helpers import line

X, Y, XERR, YERR = line()
VERSION_1 = Path(__file__).parents[2] / "data" / "version1.asdf"


def logarithms():
    model = models.Linear1D(2 * u.mag / u.dex, 0 * u.mmag, name="relation", meta={"run": 3})
    model.intercept.prior = dist.TruncatedNormal(1000.0, 2000.0, low=-5000.0)
    y = MaskedColumn(Y, mask=np.arange(30) == 2, unit=u.ABmag)
    data = (X * u.dex(u.Msun), y, XERR, AsymmetricError(0.2, 0.3))
    fitter = NcupFitter(x_prior=dist.Uniform(-5.0, 15.0), sigma_prior=dist.HalfNormal(1.0))
    return fitter(model, *data, upper_limit=np.arange(30) == 5), data[:1]


def joint():
    return NcupFitter(x_prior="joint")(models.Linear1D(), X, Y, XERR, YERR, corr=0.2), (X,)


def hyperplane():
    inputs = (X * u.s, np.cos(X) * u.kg)
    return NcupFitter()(Hyperplane(2), *inputs, Y * u.m, yerr=YERR), inputs


def chebyshev():
    return NcupFitter()(models.Chebyshev1D(2), X * u.AA, Y * u.Jy), (X * u.AA,)


@pytest.mark.parametrize("make", [logarithms, joint, hyperplane, chebyshev])
@pytest.mark.lengthy
def test_a_loaded_fit_does_all_that_the_original_did(make):
    fitted, inputs = make()
    save(fitted, "fit.asdf")
    loaded = load("fit.asdf")
    assert (type(loaded), loaded.name, loaded.meta) == (
        type(fitted),
        fitted.name,
        fitted.meta,
    )
    assert np.all(loaded(*inputs) == fitted(*inputs))
    np.testing.assert_array_equal(
        loaded.cov_matrix.cov_matrix, fitted.cov_matrix.cov_matrix
    )
    assert loaded.posterior.fit_info == fitted.posterior.fit_info
    for result in (
        lambda p: p.to_table().as_array(),
        lambda p: p.describe(),
        lambda p: p.objects(draws=20).filled(0).as_array(),
        lambda p: p.predict(*inputs, 0.1, scatter=True, draws=20),
        lambda p: p.to_arviz(thin=100)["log_likelihood"]["y"].values,
    ):
        assert np.all(result(loaded.posterior) == result(fitted.posterior))
    assert plot.residuals(loaded, outliers=None).lines
    save(loaded, "again.asdf")
    if make is logarithms:
        assert loaded.intercept.prior.log_prob(0.5) == fitted.intercept.prior.log_prob(0.5)
        assert NcupFitter(**loaded.posterior.settings).x_prior.high == 15


def test_the_file_records_settings_seed_and_versions(unit_fit):
    save(unit_fit, "fit.asdf")
    with asdf.open("fit.asdf") as file:
        tree = file["astropy_tcup"]
        assert tree["format_version"] == 12
        assert tree["versions"]["numpy"] == np.__version__
        assert (tree["settings"]["seed"], tree["settings"]["draws"]) == (0, 1000)
    assert b"pickle" not in Path("fit.asdf").read_bytes()


def test_version_1_still_opens():
    """This file must never be regenerated: it stands for the ones that users hold.

    It was written with the oldest supported dependencies.
    """
    fitted = load(VERSION_1)
    posterior = fitted.posterior
    assert fitted.slope.unit == u.mag / u.dex
    assert fitted.slope.value == pytest.approx(np.median(posterior["slope"].value))
    assert fitted(5 * u.dex(u.Msun)).to_value(u.ABmag) == pytest.approx(11, abs=0.3)
    assert (posterior.fit_info["n_limits"], posterior.fit_info["n_dropped"]) == (1, 1)
    assert posterior.objects(draws=20)["residual"].mask.nonzero()[0].tolist() == [2]
    assert fitted.slope.prior.scale == 5
    assert TcupFitter(**posterior.settings).draws == 300
    assert posterior.fit_info["priors"] == posterior.settings["priors"] == "paper"


def test_version_2_still_opens():
    """As for version 1. The truth is 900 K over 2e-17 sr, on 0.1 Jy."""
    fitted, x = load(VERSION_1.with_name("version2.asdf")), 5 * u.um
    expected = models.BlackBody(900 * u.K)(x) * 2e-17 * u.sr + 0.1 * u.Jy
    assert fitted(x).unit == u.Jy
    assert u.allclose(fitted(x), expected, rtol=0.02)
    assert u.allclose(np.median(fitted.posterior.predict(x)), expected, rtol=0.02)
    assert fitted.temperature_0.prior.scale == 200
    assert plot.fit(fitted, outliers=None).get_ylabel().startswith("flux")


def test_version_3_still_opens():
    """As for version 1. The truth is a slope of 2 m/s, and two interlopers."""
    fitted = load(VERSION_1.with_name("version3.asdf"))
    posterior = fitted.posterior
    assert u.allclose(fitted.slope.quantity, 2 * u.m / u.s, rtol=0.05)
    assert (posterior.fit_info["priors"], posterior.settings["priors"]) == ("wide", "auto")
    assert posterior.settings["sigma_68"].unit == u.cm
    assert (posterior["sigma_68"] == 0.3 * u.m).all()
    assert posterior["sigma_slope"].unit == 1 / u.s
    chance = posterior.objects(draws=50)["background_probability"]
    assert np.flatnonzero(chance > 0.5).tolist() == [0, 1]


def test_version_4_still_opens():
    """As for version 1. The truth is a slope of 0.4, in fluxes that are cut at 5 Jy."""
    fitted = load(VERSION_1.with_name("version4.asdf"))
    posterior = fitted.posterior
    assert fitted.slope.value == pytest.approx(0.4, abs=0.1)
    true = posterior.objects(draws=50)["x_true"]
    assert np.flatnonzero(true < 0).size == posterior.fit_info["n_limits"] > 0
    replicas = posterior.to_arviz(thin=20)["posterior_predictive"]["y"]
    assert np.log10(5) - 1e-9 <= replicas.min() < np.log10(5.5)


def test_version_5_still_opens():
    """As for version 1. The truth is a slope of 1, and offsets that are 3 mag apart."""
    posterior = load(VERSION_1.with_name("version5.asdf")).posterior
    assert np.median(posterior["slope"].value) == pytest.approx(1, abs=0.15)
    groups = posterior.groups()
    assert list(groups["group"]) == ["LMC", "M101", "M31", "N4258"]
    np.testing.assert_allclose(np.diff(groups["offset"]), 3, atol=0.4)
    assert np.abs(posterior.objects(draws=50)["residual"]).max() < 1


@pytest.mark.parametrize("kind", ["integrated", "sampled"])
def test_version_5_still_opens_with_a_covariance(kind):
    """The outputs share an error of 1, and have 0.1 each besides."""
    posterior = load(VERSION_1.with_name(f"version5_{kind}.asdf")).posterior
    assert posterior.fit_info["cov_y"]
    table = posterior.objects(draws=100)
    np.testing.assert_allclose(table["y_true_err"], 1, atol=0.3)
    assert table["offset_err"].max() < 0.3


def test_version_5_still_opens_with_a_checksum():
    """y = 2 x, with a wiggle."""
    fitted = load(VERSION_1.with_name("version5_checksum.asdf"))
    assert u.isclose(fitted.slope.quantity, 2 * u.km * littleh / u.Mpc, rtol=0.02)


def test_version_9_still_opens():
    """y = 2 x and y = -x, with a correlation of 0.8. Row 3 lacks the second."""
    first, second = load(VERSION_1.with_name("version9.asdf"))
    assert u.isclose(first.slope.quantity, 2 * u.m / u.s, rtol=0.1)
    assert u.isclose(second.slope.quantity, -1 * u.K / u.s, rtol=0.1)
    assert np.median(second.posterior.scatter_correlation()[:, 0, 1]) > 0.5
    assert second.posterior.objects(draws=5)["residual"].mask.nonzero()[0].tolist() == [3]


def test_version_9_still_opens_with_samples_and_weights():
    """y = 2 x, where each x has two peaks 1 s apart, and the weights are 1 or 2."""
    posterior = load(VERSION_1.with_name("version9_samples.asdf")).posterior
    assert u.isclose(np.median(posterior["slope"]), 2 * u.m / u.s, rtol=0.05)
    assert posterior.fit_info["samples"] == ("x",)
    assert posterior.fit_info["effective_size"] == pytest.approx(27)
    # The output picks one peak, which an error bar of 0.5 s could not do so sharply.
    assert np.ma.median(posterior.objects(draws=50)["x_true_err"]) < 0.06


def test_version_10_still_opens():
    """A broken line that is flat, and from 0.2 s falls by 2 m / s with more scatter."""
    fitted = load(VERSION_1.with_name("version10.asdf"))
    assert u.allclose(fitted([-1, 1] * u.s), [1, -0.6] * u.m, atol=0.3 * u.m)
    posterior = fitted.posterior
    assert np.median(posterior["sigma_68_1"]) > np.median(posterior["sigma_68_0"])
    assert u.isclose(np.median(posterior.invert(-1 * u.m)), 1.2 * u.s, atol=0.3 * u.s)


def test_version_11_still_opens():
    """A line of slope 2 m / s, whose default priors are in the file."""
    text = load(VERSION_1.with_name("version11.asdf")).posterior.describe()
    assert "slope ~ Normal(mean 0, sd 3.87) m / s" in text


@pytest.mark.parametrize(
    "path", sorted(VERSION_1.parent.glob("*.asdf")), ids=lambda p: p.stem
)
def test_a_file_of_any_version_can_be_described(path):
    posterior = posterior_of(load(path))
    assert ("too old" in posterior.describe()) == (
        path.stem not in ("version11", "version12")
    )
    assert "<table>" in posterior._repr_html_()


def test_version_6_still_opens():
    """y = 2 x in three groups, with a scatter that varies."""
    posterior = load(VERSION_1.with_name("version6.asdf")).posterior
    assert u.isclose(np.median(posterior["slope"]), 2 * u.m / u.s, rtol=0.05)
    assert {"nu", "sigma_slope", "sigma_group"} < set(posterior)
    assert len(posterior.objects(draws=5)) == 24


def test_version_7_still_opens():
    """y = 2 x, with an error of 0.1 y**0.8, and errors in x that follow x."""
    posterior = load(VERSION_1.with_name("version7.asdf")).posterior
    assert u.isclose(np.median(posterior["slope"]), 2 * u.m / u.s, rtol=0.05)
    assert posterior.fit_info["x_prior"] == "conditional"
    data = posterior.to_arviz()["constant_data"]
    np.testing.assert_allclose(data["yerr"], 0.1 * (2 * data["x"]) ** 0.8, rtol=0.1)
    assert posterior.predict(5 * u.s, xerr=0.2 * u.s).std() > 0.2 * u.m


def test_version_8_still_opens():
    """z = x + slope y + intercept. x is shared, and the slope rises by 1 for each group."""
    posterior = load(VERSION_1.with_name("version8.asdf")).posterior
    table = posterior.groups()
    np.testing.assert_allclose(table["slope_y"], np.arange(6), atol=0.4)
    np.testing.assert_allclose(table["x_true"], np.arange(6), atol=0.4)
    assert posterior["intercept_spread"].unit == u.m
    new = posterior.predict(2 * u.s, 3 * u.s, yerr=0.1 * u.s, groups="c", scatter=True)
    assert u.isclose(np.median(new), 8 * u.m, atol=0.7 * u.m)
    assert len(posterior.for_group("c").posterior.objects(draws=5)) == 60


def test_version_12_still_opens():
    """y = 2 + 3 x within groups. The errors are shares of the measured values."""
    posterior = load(VERSION_1.with_name("version12.asdf")).posterior
    assert {*posterior.fit_info["added"]} == {
        *("input_errors", "output_errors", "pooled_slopes", "group_means")
    }
    assert posterior.settings["x_prior"] == "auto"
    assert np.median(posterior["slope"]) == pytest.approx(3, abs=0.5)
    assert posterior.groups().colnames[:3] == ["group", "offset", "offset_err"]
    assert posterior.predict(5, 0.1, scatter=True).std() > np.median(
        posterior["sigma_group"]
    )
    assert "Mundlak" in posterior.describe()


def test_overwriting_needs_permission(unit_fit, plain_fit):
    save(unit_fit, "fit.asdf")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        save(plain_fit, "fit.asdf")
    save(plain_fit, "fit.asdf", overwrite=True)
    assert load("fit.asdf").slope.unit is None


def test_a_failed_write_leaves_the_old_file_and_nothing_else(unit_fit, tmp_path):
    save(unit_fit, "fit.asdf")
    before, spoiled = Path("fit.asdf").read_bytes(), unit_fit.copy()
    spoiled.meta["callback"] = print
    with pytest.raises(ValueError, match="ASDF cannot hold"):
        save(spoiled, "fit.asdf", overwrite=True)
    assert [path.name for path in tmp_path.iterdir()] == ["fit.asdf"]
    assert Path("fit.asdf").read_bytes() == before


@pytest.mark.parametrize("share", [0.01, 0.1, 0.5, 0.95])
def test_a_truncated_file(share):
    whole = VERSION_1.read_bytes()
    Path("cut.asdf").write_bytes(whole[: int(share * len(whole))])
    with pytest.raises(ValueError, match="truncated or damaged"):
        load("cut.asdf")


def test_a_corrupted_draw():
    whole = bytearray(VERSION_1.read_bytes())
    whole[len(whole) // 2] ^= 1
    Path("bad.asdf").write_bytes(whole)
    with pytest.raises(ValueError, match="truncated or damaged"):
        load("bad.asdf")


def test_a_changed_digit_in_the_header(plain_fit):
    save(plain_fit, "fit.asdf")
    whole, digits = Path("fit.asdf").read_bytes(), str(plain_fit.slope.value).encode()
    assert digits in whole
    Path("fit.asdf").write_bytes(whole.replace(digits, b"7" + digits[1:]))
    with pytest.raises(ValueError, match="damaged: its checksum"):
        load("fit.asdf")


def test_asdf_may_write_a_file_again(plain_fit):
    save(plain_fit, "fit.asdf")
    with asdf.open("fit.asdf") as file:
        file.write_to("smaller.asdf", all_array_compression="zlib")
    assert load("smaller.asdf").slope == plain_fit.slope


def test_overwriting_keeps_the_permissions_and_a_link(unit_fit, plain_fit):
    save(unit_fit, "fit.asdf")
    Path("fit.asdf").chmod(0o600)
    Path("link.asdf").symlink_to("fit.asdf")
    save(plain_fit, "link.asdf", overwrite=True)
    assert Path("link.asdf").is_symlink()
    assert stat.S_IMODE(Path("fit.asdf").stat().st_mode) == 0o600
    assert load("fit.asdf").slope.unit is None


@pytest.mark.parametrize(
    "unit",
    [
        u.Mpc / littleh,
        u.imperial.mile,
        u.Unit(constants.M_sun),
        u.dex(u.Unit(constants.M_sun) / littleh),
        u.Unit(1 / 3),
    ],
)
def test_units_that_astropy_does_not_read_back_by_itself(unit):
    fitted = NcupFitter()(models.Linear1D(), X * unit, Y * u.m)
    save(fitted, "fit.asdf")
    assert np.all(load("fit.asdf")(X * unit) == fitted(X * unit))
    assert littleh not in u.get_current_unit_registry().all_units


def test_a_unit_of_the_users_own_is_not_called_damage():
    with u.add_enabled_units(unit := u.def_unit("galaxy")):
        save(NcupFitter()(models.Linear1D(), X * unit, Y), "fit.asdf")
    with pytest.raises(
        ValueError, match=r"^The file has the unit 'galaxy'.*add_enabled_units"
    ):
        load("fit.asdf")


def test_foreign_and_newer_files():
    Path("table.csv").write_text("x,y\n1,2\n")
    asdf.AsdfFile({"image": np.ones(3)}).write_to("other.asdf")
    asdf.AsdfFile({"astropy_tcup": {"format_version": 99}}).write_to("newer.asdf")
    for name, message in [
        ("table.csv", "not an ASDF file"),
        ("other.asdf", "holds no astropy-tcup fit"),
        ("newer.asdf", "format version 99, which is newer"),
    ]:
        with pytest.raises(ValueError, match=message):
            load(name)
