r"""
Tully-Fisher: scatter in which direction?
=========================================

How steeply does a disc galaxy's baryonic mass rise with its rotation speed? Neither
quantity is clearly the input, so it is natural to put the intrinsic scatter at right angles
to the line. We repeat such a fit by Lelli et al. (2019), and see how much the choice
matters.
"""

import numpy as np
from astropy.modeling.models import Linear1D
from astropy.table import Table
from astropy.utils.data import get_pkg_data_filename

from astropy_tcup import NcupFitter, plot

table = Table.read(get_pkg_data_filename("data/lelli2019.ecsv", "astropy_tcup"))

# %%
# The table has a speed of zero where none was measured. We mask those rows, and the fitter
# then leaves them out.

speed = np.ma.masked_equal(table["v_flat"].value, 0)
x, xerr = np.ma.log10(speed), table["v_flat_err"].value / (speed * np.log(10))
data = x, table["log_mass"], xerr, table["log_mass_err"]

# %%
# Fit
# ---
# The error ellipses are tilted with respect to the line, which the fitter allows for.

orthogonal = NcupFitter(scatter="orthogonal")(Linear1D(), *data)

# %%
# We also fit with the scatter in the mass alone.

vertical = NcupFitter()(Linear1D(), *data)

ax = plot.fit({"orthogonal scatter": orthogonal, "scatter in mass": vertical})
_ = ax.set(
    xlabel=r"$\log_{10} (V_\mathrm{flat}\,/\,\mathrm{km\,s^{-1}})$",
    ylabel=r"$\log_{10} (M_\mathrm{b} / M_\odot)$",
)

# %%
# Compare
# -------

print(f"{orthogonal.posterior.fit_info['n_points']} galaxies")
print("published slope:    3.85 +/- 0.09")
print(f"orthogonal scatter: {orthogonal.slope.value:.2f} +/- {orthogonal.slope.std:.2f}")
print(f"scatter in mass:    {vertical.slope.value:.2f} +/- {vertical.slope.std:.2f}")

# %%
# The orthogonal fit is about one error below the published slope. The other is flatter,
# so a paper should say which it used. To predict a galaxy's mass from its speed, use
# the second.
