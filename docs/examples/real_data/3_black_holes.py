r"""
Black holes: do two classes differ?
===================================

The mass of a galaxy's black hole follows the velocity dispersion :math:`\sigma` of its
stars. Do spiral galaxies follow the same relation as earlier types? We use the sample of
McConnell & Ma (2013), in which NGC 1399 has a row for each of two measurements.
"""

import numpy as np
from astropy.modeling.models import Linear1D
from astropy.table import Table
from astropy.utils.data import get_pkg_data_filename

from astropy_tcup import NcupFitter, plot

table = Table.read(get_pkg_data_filename("data/mcconnell2013.ecsv", "astropy_tcup"))


def logarithm(name, unit):
    """The log of a column, and the mean of its two error bars in dex."""
    error = (table[f"{name}_plus"] + table[f"{name}_minus"]) / 2
    return np.log10(table[name] / unit), error / (table[name] * np.log(10))


x, xerr = logarithm("sigma", 200)
y, yerr = logarithm("mbh", 1)
kind = np.where(table["morph"] == "S", "late", "early")

# %%
# Fit
# ---
# ``vary=True`` gives each class its own slope, intercept and scatter. We assume normal
# scatter, as the published fit does.

fitted = NcupFitter()(Linear1D(), x, y, xerr, yerr, groups=kind, vary=True)

ax = plot.fit(fitted)
_ = ax.set(
    xlabel=r"$\log_{10} (\sigma\,/\,200\ \mathrm{km\,s^{-1}})$",
    ylabel=r"$\log_{10} (M / M_\odot)$",
)

# %%
# Compare
# -------

early = fitted.posterior.for_group("early").posterior
late = fitted.posterior.for_group("late").posterior

for name, posterior, published in (("early", early, 5.20), ("late", late, 5.06)):
    slope = posterior["slope"]
    print(f"{name:5} slope {np.median(slope):.2f} +/- {slope.std():.2f}", end=", ")
    print(f"published {published:.2f}")

# %%
# Do they differ?
# ---------------
# The draws of the two classes line up, so a difference is a subtraction.

for name in ("slope", "intercept"):
    difference = early[name] - late[name]
    print(f"early - late {name}: {difference.mean():.2f} +/- {difference.std():.2f}")

# %%
# The slopes agree. At 200 km/s the early types' black holes are about twice as massive, but
# that is under two sigma, because few spirals have so high a dispersion.
