"""The methods paragraph, and the table that a notebook shows."""

import re
from html.parser import HTMLParser

import numpy as np
import numpyro.distributions as dist
import pytest
from astropy import units as u
from astropy.modeling import models
from astropy.table import Column
from hypothesis import given
from hypothesis import strategies as st
from numpyro import handlers
from scipy import stats

from astropy_tcup import DataWarning, TcupFitter
from astropy_tcup._fitting import _read, _set_up
from astropy_tcup._inference.runtime.shield import float64
from astropy_tcup._model.model import model as numpyro_model
from astropy_tcup._model.stated_prior import StatedPrior
from astropy_tcup._results.description.markup import Latex, Plain
from benchmarks import pairs

from ..helpers import line, rough_fit

X, Y, XERR, YERR = line()
HOSTILE = "<img src=x onerror=alert(1)> & 5%_$"


def numbers_after(start, text):
    """Those in the brackets that follow."""
    inside = text.split(start)[1].split(")")[0]
    return [float(number) for number in re.findall(r"\d[\d.]*(?:e[+-]\d+)?", inside)]


def test_the_papers_priors_are_given_in_the_datas_units():
    fitter = TcupFitter(priors="paper")
    text = fitter(models.Linear1D(), X * u.s, Y * u.m, 0.1, 0.2).posterior.describe()
    for start, expected in {
        "slope ~ Normal(": [0, 2 * Y.std() / X.std()],
        "intercept ~ Normal(": [Y.mean(), X.mean(), 2 * Y.std()],
        "sigma_68 ~ Gamma(": [1.1, Y.std() / 5],
        "nu ~ InverseGamma(": [4, 15],
    }.items():
        assert numbers_after(start, text) == pytest.approx(expected, rel=5e-3)
    assert ") m / s; intercept" in text


def test_it_reports_the_sampler_and_what_to_cite(unit_fit):
    text, info = unit_fit.posterior.describe(), unit_fit.posterior.fit_info
    assert f"R-hat was {max(info['rhat'].values()):.3f}" in text
    for part in ("30 objects", "4 chains of 1,000", "No-U-Turn", "Martin & Mortlock"):
        assert part in text
    assert "NOT" not in text
    assert "\n" not in text


def as_scipy(prior, values):
    own = prior.arguments
    mean = own.get("mean", 0) + sum(a * values[k] for k, a in (prior.terms or {}).items())
    return {
        "Normal": lambda: stats.norm(mean, own["sd"]),
        "Uniform": lambda: stats.uniform(own["low"], own["high"] - own["low"]),
        "Gamma": lambda: stats.gamma(own["shape"], scale=own["scale"]),
        "InverseGamma": lambda: stats.invgamma(own["shape"], scale=own["scale"]),
        "Beta": lambda: stats.beta(own["a"], own["b"]),
        "HalfCauchy": lambda: stats.cauchy(scale=own["scale"]),
        "HalfStudentT": lambda: stats.t(own["df"], scale=own["scale"]),
    }[prior.family]()


@pytest.mark.parametrize(
    "options",
    [
        ("paper priors",),
        ("limits on y", "varying", "groups"),
        ("a curve", "background"),
        ("a broken line",),
    ],
    ids=" with ".join,
)
@pytest.mark.lengthy
def test_what_is_stated_is_what_numpyro_samples(options):
    """Each log density must change alike between two draws, with its factors."""
    settings, model, data = pairs.make_call(options)
    data["x"] = data["x"] * 3 + 50
    setup = _set_up(_read(model, (), data, TcupFitter(**settings)._settings(), None))
    parts = setup.regression.parts
    parts = parts._replace(
        extensions=tuple(p for p in parts.extensions if p.declarations())
    )
    stated = {prior.name: prior for prior in setup.stated_priors()}
    with float64():
        traces = [
            handlers.trace(handlers.seed(numpyro_model, seed)).get_trace(
                parts, setup.relation_prior()
            )
            for seed in (0, 1)
        ]
        names = stated.keys() & traces[0].keys()
        assert names >= {*model.param_names, "sigma_68"}
        for name in names:
            theirs, ours = [], []
            for trace in traces:
                values = {key: site["value"] for key, site in trace.items()}
                sites = [site for key, site in trace.items() if key.split(".")[0] == name]
                theirs.append(sum(float(s["fn"].log_prob(s["value"])) for s in sites))
                ours.append(as_scipy(stated[name], values).logpdf(values[name]))
                if remark := stated[name].remark:
                    ours[-1] -= np.log(np.hypot(values[name], float(remark.split()[-1])))
            assert np.diff(ours) == pytest.approx(np.diff(theirs), abs=0.03), name


@given(st.floats(-1e9, 1e9), st.floats(-40, 40))
def test_a_stated_normal_keeps_enough_digits(sigmas, power):
    sd = 10.0**power
    stated = StatedPrior.normal("a", None, sigmas * sd, sd).arguments
    mean, width = (float(Plain().number(value)) for value in stated.values())
    assert abs(mean - sigmas * sd) < 0.01 * sd
    assert width == pytest.approx(sd, rel=0.01)


def test_the_users_own_choices_are_stated():
    model = models.Linear1D(fixed={"intercept": True}, bounds={"slope": (0, None)})
    model.intercept, model.slope.prior = 1, dist.Normal(2.0, 0.5)
    text = rough_fit(model, X * u.s, Y * u.m, yerr=YERR).posterior.describe()
    assert "We fixed intercept at 1 m." in text
    assert "slope ~ Normal(loc 2, scale 0.5) m / s, kept above 0" in text
    assert "exact values for x and normal errors for y" in text
    assert "did NOT converge" in text


#: What the paragraph must say of each option.
WORDS = {
    "a curve": "Polynomial1D of degree 2",
    "limits on y": r"upper limits? on y.*censored",
    "limits on x": "upper limits? on x",
    "selection": "selected on the measured y",
    "fluxes": "normal in the flux",
    "AsymmetricError": "split normal",
    "corr": "correlated normal errors",
    "groups": "sigma_group ~ HalfCauchy",
    "cov_y": "covariance between objects",
    "background": "background_fraction ~ Beta",
    "varying": "sigma_slope ~ Normal",
    "orthogonal": "right angles",
    "fixed sigma_68": "sigma_68 at 0.3",
    "paper priors": r"those of Martin & Mortlock",
    "joint x_prior": "sampled along with the relation",
    "known x_prior": r"known distribution Normal\(loc 0, scale 1\)",
    "conditional x_prior": "depend on the size of each object's error bars",
    "yerr function": "function of the relation's value",
    "vary and pool": "of each group ~ Normal.*rms spread",
    "group_inputs": "groups' mean x ~ Normal",
    "several outputs": r"LKJ.*For y\[0\].*For y\[1\]",
    "samples of x": "posterior samples for x",
    "object_weights": "sandwich",
    "a broken line": "knot_0 ~ Uniform",
    "segments": "sigma_68 of each segment",
}


def assert_describes(posterior, options):
    """test_pairs.py calls this for every option."""
    text, typeset = posterior.describe(), posterior.describe(latex=True)
    # A correlated error on a flux is converted to a normal one.
    for name in {*options} - ({"fluxes"} if "corr" in options else set()):
        assert re.search(WORDS[name], text), name
    assert not re.search(r"(?<!\\)[%&_#]", re.sub(r"\$.*?\$", "", typeset))


def test_latex_has_symbols_and_typeset_units(unit_fit):
    text = unit_fit.posterior.describe(latex=True)
    for part in (r"$\sigma_{68}$", r"Martin \& Mortlock", r"$\mathrm{m\,s^{-1}}$"):
        assert part in text
    assert Latex().number(1.5e42) == r"$1.5 \times 10^{42}$"


class Cells(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = set(), []
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.text.append(data)


def test_a_notebook_shows_the_summary(unit_fit):
    cells, summary = Cells(unit_fit.posterior._repr_html_()), unit_fit.posterior.summary()
    assert {*summary["name"], *summary.colnames, "m / s"} <= {*cells.text}
    shown = float(cells.text[cells.text.index("slope") + 1])
    assert shown == pytest.approx(summary["median"][0], abs=summary["std"][0] / 10)


def test_users_text_is_escaped():
    y = Column(Y, HOSTILE, unit=u.def_unit("<b>", u.m))
    groups = np.where(np.arange(30) % 2, HOSTILE, "<script>")
    fitted = rough_fit(models.Linear1D(), X, y, groups=groups, vary="slope")
    cells = Cells(fitted.posterior._repr_html_())
    assert cells.tags == {"div", "p", "b", "table", "thead", "tbody", "tr", "th", "td"}
    assert {f"median_{HOSTILE}", "median_<script>", "<b>"} <= {*cells.text}
    assert HOSTILE in fitted.posterior.describe()
    assert r"\textgreater{} \& 5\%\_\$" in fitted.posterior.describe(latex=True)
    one = fitted.posterior.for_group(HOSTILE).posterior
    assert one.describe() == fitted.posterior.describe()


def test_a_changed_model_is_marked(unit_fit):
    changed = unit_fit.copy()
    changed.slope *= 2
    assert "EARLIER" in changed.posterior._repr_html_()
    with pytest.warns(DataWarning, match="slope"):
        changed.posterior.describe()
