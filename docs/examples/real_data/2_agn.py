r"""
Active galaxies: a plane, and a prediction
==========================================

How well can one spectrum weigh a black hole? Park et al. (2017) calibrated an estimator on
31 active galactic nuclei (AGN) with masses from reverberation mapping:

.. math::

   \log \frac{M}{M_\odot} = \alpha
   + \beta \log \frac{\lambda L_\lambda}{10^{44}\ \mathrm{erg\,s^{-1}}}
   + \gamma \log \frac{\Delta V}{10^3\ \mathrm{km\,s^{-1}}} .

Here :math:`\Delta V` is the dispersion of the C IV line. With two inputs, this is a plane.
"""

import textwrap

import numpy as np
from astropy.modeling.models import Planar2D
from astropy.table import Table
from astropy.utils.data import get_pkg_data_filename

from astropy_tcup import TcupFitter, plot

table = Table.read(get_pkg_data_filename("data/park2017.ecsv", "astropy_tcup"))
width, width_err = table["sigma_line"].value, table["sigma_line_err"].value

# %%
# Fit
# ---
# The luminosity and the width come from the same spectrum, so their errors are correlated.
# ``corr`` says by how much.

fitted = TcupFitter()(
    Planar2D(),
    x=table["log_lum"] - 44,
    y=np.log10(width) - 3,
    z=table["log_mass"],
    xerr=table["log_lum_err"],
    yerr=width_err / (width * np.log(10)),
    zerr=table["log_mass_err"],
    corr=table["corr_sigma_line"],
)

ax = plot.edge_on(fitted)
_ = ax.set(xlabel="log mass from the spectrum", ylabel="log mass from reverberation")

# %%
# Compare
# -------

for name, park, paper in (
    ("intercept", "6.90 +0.35 -0.34", "6.91 +0.30 -0.31"),
    ("slope_x", "0.44 +0.07 -0.07", "0.43 +0.05 -0.06"),
    ("slope_y", "1.66 +0.65 -0.66", "1.66 +0.57 -0.58"),
):
    low, median, high = np.percentile(fitted.posterior[name], [16, 50, 84])
    ours = f"{median:.2f} +{high - median:.2f} -{median - low:.2f}"
    print(f"{name:9} {ours} | Park {park} | t-cup paper {paper}")

# %%
# Weigh a new black hole
# ----------------------
# Take a quasar of :math:`10^{46}` erg/s whose line has a dispersion of 4,000 km/s. With
# ``scatter=True``, the draws include the intrinsic scatter and the error of the
# calibration.

log_mass = fitted.posterior.predict(46 - 44, np.log10(4000) - 3, scatter=True)
low, median, high = np.percentile(log_mass, [16, 50, 84])
print(f"log mass = {median:.2f} +/- {(high - low) / 2:.2f}")

# %%
# Write it up
# -----------
# ``describe()`` gives a paragraph for the methods section.

print(textwrap.fill(fitted.posterior.describe(), 80))
