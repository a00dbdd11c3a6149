"""Sampling weights, such as 1 / Vmax."""

import numpy as np
import pytest
from astropy import units as u
from astropy.modeling.fitting import NonFiniteValueError
from astropy.modeling.models import Linear1D

from astropy_tcup import NcupFitter, TcupFitter, compare, load, plot, save
from astropy_tcup._inputs.call import read_call
from astropy_tcup._inputs.settings import Settings
from benchmarks.samples import weighted

from .helpers import line

DATA = weighted(np.random.default_rng(0), 600, least=0.05).data | {"xerr": None}
WEIGHTS = DATA["object_weights"]


@pytest.fixture(scope="module")
def fitted():
    return NcupFitter(priors="wide")(Linear1D(), **DATA)


def test_it_is_weighted_least_squares_with_the_sandwich_error(fitted):
    design = np.column_stack([DATA["x"], np.ones(600)])
    bread = np.linalg.inv(design.T * WEIGHTS @ design)
    best = bread @ design.T @ (WEIGHTS * DATA["y"])
    scores = design.T * WEIGHTS * (DATA["y"] - design @ best)
    errors = np.sqrt(np.diag(bread @ scores @ scores.T @ bread))
    assert (np.abs(fitted.parameters - best) < 0.1 * errors).all()
    np.testing.assert_allclose(fitted.stds.stds, errors, rtol=0.1)
    # Weights that only multiplied the log likelihood would give errors far too small.
    naive = np.sqrt(np.diag(bread) * WEIGHTS.mean()) * 0.5
    assert (errors > 1.4 * naive).all()


def test_their_scale_and_unit_do_not_matter(fitted):
    scaled = DATA | {"object_weights": WEIGHTS * 3e-9 / u.Mpc**3}
    again = NcupFitter(priors="wide")(Linear1D(), **scaled)
    np.testing.assert_array_equal(again.posterior["slope"], fitted.posterior["slope"])


def test_equal_weights_give_the_plain_fit_and_zero_drops_a_row(plain_fit):
    x, y, xerr, yerr = (np.broadcast_to(own, line()[0].shape) for own in line())
    more = (np.append(own, 50.0) for own in (x, y, xerr, yerr))
    weights = np.append(np.full(len(x), 7.0), 0)
    posterior = TcupFitter()(Linear1D(), *more, object_weights=weights).posterior
    np.testing.assert_array_equal(posterior["slope"], plain_fit.posterior["slope"])
    assert posterior.fit_info["n_dropped"] == 1
    assert "effective_size" not in posterior.fit_info


@pytest.mark.lengthy
def test_nearly_equal_weights_give_nearly_the_plain_fit(plain_fit):
    weights = np.linspace(1, 1.01, len(line()[0]))
    posterior = TcupFitter()(Linear1D(), *line(), object_weights=weights).posterior
    for name in ("slope", "sigma_68", "nu"):
        own, plain = (
            np.quantile(a[name], [0.16, 0.84]) for a in (posterior, plain_fit.posterior)
        )
        np.testing.assert_allclose(own, plain, atol=0.1 * np.ptp(plain))


@pytest.mark.parametrize("limits", [False, True])
def test_the_population_is_the_parents(limits):
    data = weighted(np.random.default_rng(1), 3000, xerr=0.3).data
    if limits:
        data |= {"upper_limit": {"x": data["x"] < -1.5}, "x": np.maximum(data["x"], -1.5)}
    call = read_call(Linear1D(), (), data, Settings("normal", n_components=1), None)
    assert data["x"].mean() > 0.6
    np.testing.assert_allclose(call.population.moments(), [[0], [1]], atol=0.1)


def test_the_results_allow_for_them(fitted):
    posterior, size = fitted.posterior, WEIGHTS.sum() ** 2 / (WEIGHTS**2).sum()
    assert posterior.summary().meta["effective_size"] == pytest.approx(size)
    assert posterior.check()["passed"].all()
    assert np.median(posterior.correlation()) == pytest.approx(
        1 / np.hypot(1, 0.5), abs=0.03
    )
    tree = posterior.to_arviz(thin=200)
    np.testing.assert_allclose(
        tree["constant_data"]["object_weights"], WEIGHTS * size / WEIGHTS.sum(), 1e-6
    )
    discs = next(
        a
        for a in plot.fit(fitted, outliers=None).collections
        if len(a.get_offsets()) == 600
    )
    np.testing.assert_allclose(
        discs.get_sizes() / WEIGHTS, discs.get_sizes()[0] / WEIGHTS[0], 1e-6
    )
    save(fitted, "fit.asdf")
    assert load("fit.asdf").posterior.fit_info == posterior.fit_info


def test_check_still_finds_a_fault_and_compare_needs_the_same_weights(fitted):
    bent = NcupFitter(priors="wide")(
        Linear1D(), **DATA | {"y": DATA["y"] + DATA["x"] ** 2 / 2}
    )
    assert not bent.posterior.check()["passed"][0]
    plain = NcupFitter(priors="wide")(Linear1D(), **DATA | {"object_weights": None})
    with pytest.raises(ValueError, match="different object_weights"):
        compare({"weighted": fitted, "plain": plain})


def test_heavy_objects_that_happen_to_lie_on_the_line_do_not_shrink_the_errors():
    x, y = np.linspace(-1, 1, 600), np.random.default_rng(2).normal(0, 0.5, 600)
    weights = np.where(np.arange(600) % 60 == 30, 50.0, 1.0)
    y[weights > 1] = 0
    fitted = NcupFitter(sigma_68=0.5)(Linear1D(), x, y, object_weights=weights)
    design = np.column_stack([x, np.ones(600)])
    estimator = np.linalg.solve(design.T * weights @ design, design.T * weights)
    np.testing.assert_allclose(
        fitted.stds.stds, 0.5 * np.linalg.norm(estimator, axis=1), 0.1
    )


@pytest.mark.parametrize(
    ("weights", "error", "message"),
    [
        (-WEIGHTS, ValueError, "object_weights is negative"),
        (WEIGHTS * np.inf, NonFiniteValueError, "object_weights is NaN or infinite"),
        (WEIGHTS[:5], ValueError, r"object_weights has shape \(5,\)"),
        (
            WEIGHTS * 0,
            ValueError,
            "All 600 points are masked, filtered out or of zero weight",
        ),
        (WEIGHTS * u.dex(u.Mpc**-3), u.UnitsError, "object_weights.physical"),
    ],
)
def test_bad_weights_are_refused(weights, error, message):
    with pytest.raises(error, match=message):
        NcupFitter()(Linear1D(), **DATA | {"object_weights": weights})


def test_the_log_density_is_that_of_the_draws_that_are_returned(fitted):
    """The priors are so wide that it is the log likelihood, plus nearly a constant."""
    tree = fitted.posterior.to_arviz(thin=10)
    log_density = np.ravel(tree["sample_stats"]["lp"])
    weighted = np.sum(tree["log_likelihood"]["y"].values, axis=-1).ravel()
    assert np.std(log_density - weighted) < 0.1 * np.std(weighted)
