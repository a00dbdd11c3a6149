r"""
Galaxy clusters: correlated scatter
===================================

At a given total mass, is a cluster with more gas also brighter in X-rays, or in starlight?
Mulroy et al. (2019) measured these quantities for 41 clusters. The masses come from weak
lensing and are noisy, which would correlate the residuals of separate fits. So we fit the
three relations together.
"""

import numpy as np
from astropy.modeling.models import Linear1D
from astropy.table import Table
from astropy.utils.data import get_pkg_data_filename

from astropy_tcup import NcupFitter, plot

table = Table.read(get_pkg_data_filename("data/mulroy2019.ecsv", "astropy_tcup"))


def logarithm(name):
    """The natural log of a column, and its error. A blank cell stays masked."""
    value, plus, minus = (table[name + end].data for end in ("", "_plus", "_minus"))
    return np.ma.log(value), (plus + minus) / (2 * value)


mass, mass_err = logarithm("m_wl")
gas, gas_err = logarithm("m_gas")
xray, xray_err = logarithm("lx_ce")
stars, stars_err = logarithm("lk")

# %%
# Fit
# ---
# We pass a list of models, of outputs and of errors. The less massive clusters have the
# noisier masses, which the fitter allows for by itself.

fitted = NcupFitter()(
    [Linear1D(), Linear1D(), Linear1D()],
    mass - np.log(7),
    [gas, xray, stars],
    mass_err,
    [gas_err, xray_err, stars_err],
)

names = "gas mass", "X-ray luminosity", "K-band luminosity"
for ax, name in zip(plot.fit(fitted), names, strict=True):
    ax.set(xlabel=r"$\ln (M\,/\,7 \times 10^{14} M_\odot)$", ylabel=f"ln {name}")

# %%
# Compare
# -------
# The published fit also models the X-ray selection of the sample, which we leave out.

scatter = fitted[0].posterior["sigma_68"]
print(f"scatter in gas mass: {np.median(scatter):.2f} +/- {scatter.std():.2f}")
print("published:           0.16 +/- 0.03")

# %%
# The intrinsic correlations
# --------------------------

correlation = fitted[0].posterior.scatter_correlation()
for k in (1, 2):
    low, median, high = np.percentile(correlation[:, 0, k], [16, 50, 84])
    print(f"gas mass and {names[k]}: {median:.2f} ({low:.2f} to {high:.2f})")

# %%
# A cluster with extra gas is brighter in X-rays, as we would expect, since the gas emits
# them. Whether it has fewer stars is more than these clusters can tell.
