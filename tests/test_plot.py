import matplotlib.pyplot as plt
import numpy as np
import pytest
from astropy import units as u
from astropy.modeling.models import Linear1D, Planar2D
from astropy.table import QTable, Table
from matplotlib.markers import CARETDOWNBASE, CARETUPBASE

from astropy_tcup import NcupFitter, TcupFitter, load, plot, save
from benchmarks.real_data import real_data

from .helpers import line

X, Y, XERR, YERR = line()


def labelled(ax):
    return {line.get_label(): line for line in ax.lines}


def test_fit_overlays_and_rings_outliers(hogg_fits):
    ax = plt.subplots()[1]
    assert plot.fit(hogg_fits, ax=ax) is ax
    lines, data = labelled(ax), real_data("hogg")[1]
    assert lines["t"].get_color() != lines["normal"].get_color()
    x, y = lines["normal"].get_data()
    np.testing.assert_allclose(y, hogg_fits["normal"](x), rtol=0.01)
    assert set(lines["outlier (t)"].get_xdata()) <= set(data["x"][1:4])
    ellipses = next(c for c in ax.collections if len(c.get_paths()) == 20).get_paths()
    outline = ellipses[0].vertices[:47]
    assert np.corrcoef(outline.T)[0, 1] == pytest.approx(data["corr"][0], abs=1e-6)


def test_labels_carry_units(unit_fit):
    ax = plot.fit(unit_fit, outliers=None)
    assert (ax.get_xlabel(), ax.get_ylabel()) == (r"x [$\mathrm{s}$]", r"y [$\mathrm{m}$]")
    assert plot.trace(unit_fit)[0].get_ylabel() == r"slope [$\mathrm{m\,s^{-1}}$]"


def test_residuals_and_their_error_bars(plain_fit):
    bars = plot.residuals(plain_fit, outliers=None).containers[0]
    np.testing.assert_allclose(bars[0].get_ydata(), Y - plain_fit(X))
    lengths = np.ptp(np.array(bars[2][-1].get_segments())[..., 1], axis=1)
    np.testing.assert_allclose(lengths / 2, np.hypot(0.2, 0.1 * plain_fit.slope.value))


def test_limits_are_arrows():
    fitted = NcupFitter()(Linear1D(), X, Y, yerr=YERR, upper_limit=X < 3, lower_limit=X > 7)
    heads = {line.get_marker(): line.get_xdata() for line in plot.fit(fitted).lines}
    assert heads[CARETDOWNBASE].tolist() == X[X < 3].tolist()
    assert heads[CARETUPBASE].tolist() == X[X > 7].tolist()


def test_a_plane_is_seen_edge_on():
    fitted = NcupFitter()(Planar2D(), X, np.cos(X), Y, zerr=YERR)
    points = plot.edge_on(fitted, outliers=None).containers[0][0]
    np.testing.assert_allclose(points.get_data(), [fitted(X, np.cos(X)), Y])
    with pytest.raises(ValueError, match="use edge_on"):
        plot.fit(fitted)


def test_the_legend_names_each_band_once(hogg_fits):
    ax = plot.fit(hogg_fits["t"], outliers=None)
    limits = ax.axis()
    plot.fit(hogg_fits["normal"], ax=ax, data=False)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [
        *("t-cup", "n-cup", "68 % interval of the fit", "with intrinsic scatter")
    ]
    assert ax.get_xlim() == limits[:2]
    assert plot.edge_on(hogg_fits["t"]).get_legend().get_texts()[-1].get_text() == (
        "intrinsic scatter"
    )


def test_many_points_become_light_dots():
    ax = plot.fit(NcupFitter()(Linear1D(), *line(3000)))
    assert not ax.containers
    dots = max(ax.lines, key=lambda line: len(line.get_xdata()))
    assert len(dots.get_xdata()) == 3000
    assert dots.get_rasterized()


def test_corner_and_trace_show_what_all_fits_share(hogg_fits):
    figure = plot.corner(hogg_fits)
    assert len(figure.axes) == 9
    assert plot.corner(hogg_fits["normal"], ax=figure.axes) is figure
    axes = plot.trace(hogg_fits["t"], names=["nu"])
    np.testing.assert_array_equal(
        axes[0].lines[0].get_ydata(), hogg_fits["t"].posterior["nu"]
    )


@pytest.mark.parametrize("hold", [Table, QTable, lambda t: Table(t).to_pandas()])
def test_axes_take_the_names_of_columns(hold):
    table = hold({"age": X * u.Gyr, "radius": Y * u.kpc})
    save(NcupFitter()(Linear1D(), table["age"], table["radius"], yerr=YERR), "fit.asdf")
    fitted = load("fit.asdf")
    ax = plot.fit(fitted, outliers=None)
    assert (ax.get_xlabel().split()[0], ax.get_ylabel().split()[0]) == ("age", "radius")
    assert plot.residuals(fitted, outliers=None).get_xlabel().startswith("age")
    assert plot.edge_on(fitted, outliers=None).get_xlabel().startswith("fitted radius")
    assert fitted.posterior.objects(draws=5).colnames[0] == "x_true"


def test_labels_stay_text():
    groups = np.resize([b"_a", b"a$_$", "Kr\xe4ft".encode("latin-1"), b"$1 or $2"], 30)
    table = Table({"cost_$_$": X, r"$\log L$": Y})
    fitted = NcupFitter()(Linear1D(), *table.columns.values(), groups=groups, group_err=0.1)
    ax = plot.fit({"_fit": fitted}, by_group=True, outliers=None)
    shown = {text.get_text().replace(r"\$", "$") for text in ax.get_legend().get_texts()}
    assert shown >= {"_a", "a$_$", "Kr\xe4ft", "$1 or $2", "_fit"}
    assert ax.get_ylabel().startswith(r"$\log L$")
    ax.figure.savefig("fit.png")
    fitted.posterior.to_arviz(thin=100).to_netcdf("fit.nc")
    assert "Kr\xe4ft" in list(fitted.posterior.groups()["group"])


def test_the_wide_priors_nu_has_a_logarithmic_axis(plain_fit):
    wide = TcupFitter(priors="wide")(Linear1D(), *line())
    assert [ax.get_yscale() for ax in plot.trace(wide)] == [*["linear"] * 3, "log"]
    assert plot.corner({"paper": plain_fit, "wide": wide}).axes[-1].get_xscale() == "log"
