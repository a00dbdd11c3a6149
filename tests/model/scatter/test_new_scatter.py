"""A new kind of scatter, with a quantity of its own, needs no edit to the package."""

from dataclasses import dataclass

import asdf
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from astropy import units as u
from astropy.modeling.models import Linear1D
from scipy import stats

from astropy_tcup import NcupFitter, load, plot, save
from astropy_tcup._model.part import Declaration, Unknown
from astropy_tcup._model.scatter import FAMILIES, Scatter

from ...helpers import assert_agree, grid_quantiles

SHARE = 0.2


@dataclass(frozen=True)
class HaloWidth(Unknown):
    std: float

    diagnosed = ("halo_width",)

    def constrain(self, raw, xp):
        return {"halo_width": xp.exp(raw[..., 0])}, raw[..., 0]

    def prior(self, values):
        numpyro.sample("halo", dist.LogNormal(0, 0.5), obs=values["halo_width"] / self.std)

    def start(self, rough):
        return np.log([self.std]), np.ones(1)


@dataclass(frozen=True)
class CoreAndHalo(Scatter):
    """A normal core, with a fifth of the objects in a wider normal."""

    family = "core and halo"
    label = "halo"

    def declarations(self):
        halo = Declaration("halo_width", r"$w$", output_power=1)
        return (*super().declarations(), halo)

    def unknowns(self, rough):
        return (*super().unknowns(rough), HaloWidth(rough.scaling.std[-1]))

    def mixture(self, shape, residual, variance, tail, xp):
        widths = xp.stack([shape["sigma_68"], shape["halo_width"]])
        return np.log([1 - SHARE, SHARE])[:, None, None], widths.reshape(2, 1, -1) ** 2

    def draw(self, values, size, rng):
        in_halo = rng.random(size) < SHARE
        return rng.normal(0, np.where(in_halo, values["halo_width"], values["sigma_68"]))


class HaloFitter(NcupFitter):
    _family = CoreAndHalo.family


RNG = np.random.default_rng(0)
X = np.linspace(0, 10, 60)
OFFSET = RNG.normal(0, np.hypot(np.where(np.arange(60) % 5, 30, 400), 10))
Y = 100 * X + OFFSET


@pytest.fixture(scope="module")
def fitted():
    model = Linear1D(100, 0, fixed={"slope": True, "intercept": True})
    return HaloFitter()(model, X * u.s, Y * u.m, yerr=10)


def test_its_posterior_matches_a_grid(fitted):
    cores, halos = np.linspace(1, 80, 300), np.linspace(100, 1200, 400)
    core, halo = np.ix_(cores, halos)
    density = sum(
        np.logaddexp(
            np.log(1 - SHARE) + stats.norm.logpdf(offset, 0, np.hypot(core, 10)),
            np.log(SHARE) + stats.norm.logpdf(offset, 0, np.hypot(halo, 10)),
        )
        for offset in OFFSET
    )
    density += stats.gamma.logpdf(core, 1.1, scale=Y.std() / 5)
    density += stats.lognorm.logpdf(halo, 0.5, scale=Y.std())
    for axis, (name, grid) in enumerate([("sigma_68", cores), ("halo_width", halos)]):
        draws = fitted.posterior[name].to_value(u.m)
        assert_agree(draws, grid_quantiles(grid, density, axis), 0.15)


def test_its_quantity_shows_everywhere(fitted):
    save(fitted, "fit.asdf")
    with asdf.open("fit.asdf") as file:
        saved = np.array(file["astropy_tcup"]["draws"]["halo_width"])
    for model in (fitted, load("fit.asdf")):
        posterior = model.posterior
        np.testing.assert_array_equal(posterior["halo_width"].to_value(u.m), saved)
        row = posterior.summary()[-1]
        assert (row["name"], row["unit"]) == ("halo_width", "m")
        assert row["median"] == np.median(saved)
        assert row["rhat"] < 1.01
        assert posterior.summary(latex=True)["Parameter"][-1] == "$w$"
        exported = posterior.to_arviz(thin=100)["posterior"]["halo_width"]
        np.testing.assert_array_equal(exported, saved.reshape(4, -1)[:, ::100])
        assert exported.attrs["units"] == "m"
        assert plot.trace(model)[-1].get_ylabel().startswith("$w$")
        assert posterior.objects(draws=50)["outlier_probability"].argmax() % 5 == 0
        new = posterior.predict(0 * u.s, scatter=True).to_value(u.m)
        expected = SHARE * np.mean(2 * stats.norm.sf(200 / saved))
        assert np.mean(np.abs(new) > 200) == pytest.approx(expected, abs=0.02)


def test_emcee_samples_it_too(fitted):
    again = HaloFitter(sampler="emcee")(fitted, X * u.s, Y * u.m, yerr=10).posterior
    assert_agree(again["halo_width"].value, fitted.posterior["halo_width"].value)


def test_a_file_with_an_unknown_scatter_says_so(fitted, monkeypatch):
    save(fitted, "fit.asdf")
    monkeypatch.delitem(FAMILIES, CoreAndHalo.family)
    with pytest.raises(ValueError, match="scatter is of the kind 'core and halo'"):
        load("fit.asdf")
