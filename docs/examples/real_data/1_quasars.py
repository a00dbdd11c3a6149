r"""
Quasars: errors as large as the spread
======================================

Does a quasar's X-ray spectrum steepen as it accretes faster? Kelly (2007) compared the
spectral index :math:`\Gamma` with the Eddington ratio for 39 quasars. The error on that
ratio is almost as large as its spread, which makes this a hard test for any fitter.
"""

import numpy as np
from astropy.modeling.models import Linear1D
from astropy.table import Table
from astropy.utils.data import get_pkg_data_filename

from astropy_tcup import TcupFitter, plot

table = Table.read(get_pkg_data_filename("data/kelly2007.ecsv", "astropy_tcup"))
data = table["log_edd"], table["gamma_x"], table["log_edd_err"], table["gamma_x_err"]

# %%
# Fit
# ---
# With such noisy inputs, the slope depends on how wide the true Eddington ratios are
# spread. The fitter infers that population along with the line, as Kelly did.

joint = TcupFitter()(Linear1D(), *data)
joint.posterior

# %%
# Repeat the paper's fit
# ----------------------
# Martin & Mortlock (2025) estimate the population first, and then treat it as known. For
# these data that is too confident, and the fitter says so.

paper = TcupFitter(priors="paper")(Linear1D(), *data)

ax = plot.fit({"population inferred": joint, "population held fixed": paper})
_ = ax.set(xlabel=r"$\log_{10} (L / L_\mathrm{Edd})$", ylabel=r"X-ray index $\Gamma$")

# %%
# Compare
# -------
# Each fit agrees with the published one that makes the same assumption.

for fitted, published in (
    (joint, "1.35 +/- 0.54 (Kelly 2007)"),
    (paper, "2.00 +/- 0.33 (Martin & Mortlock 2025)"),
):
    low, median, high = np.percentile(fitted.posterior["slope"], [16, 50, 84])
    print(f"slope {median:.2f} +/- {(high - low) / 2:.2f}, published {published}")

# %%
# So the spectrum does steepen. The first interval is the one to quote, since it includes
# what we do not know about the population.
