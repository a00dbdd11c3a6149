r"""
Supernovae: ages that are posterior samples
===========================================

Are Type Ia supernovae brighter in old stellar populations, even after they have been
standardised? That would bias their distances. Zhang et al. (2021) compared the Hubble
residuals of 102 supernovae with the ages of their surroundings, from Rose, Garnavich & Berg
(2019). Each age has a broad posterior, often with several peaks.
"""

import numpy as np
from astropy import units as u
from astropy.modeling.models import Linear1D
from astropy.table import Table
from astropy.uncertainty import Distribution
from astropy.utils.data import get_pkg_data_filename

from astropy_tcup import NcupFitter, plot

table = Table.read(get_pkg_data_filename("data/zhang2021.ecsv", "astropy_tcup"))

# %%
# The table gives each posterior as three Gaussians, so we draw samples from those. With
# your own data, you would pass the MCMC chains.

rng, samples = np.random.default_rng(0), []
for row in table:
    chosen = rng.choice(3, 4000, p=row["local_weight"] / row["local_weight"].sum())
    samples.append(rng.normal(row["local_mean"][chosen], row["local_std"][chosen]))
age = Distribution(samples * u.Gyr)

# %%
# Fit
# ---
# The ages are so uncertain that the slope depends on their population, which the fitter
# infers along with the line. Beside the default, we try two Gaussians that do not depend
# on how well each age is known.

fitters = {
    "default": NcupFitter(),
    "two Gaussians": NcupFitter(x_prior="joint", n_components=2),
}
fits = {}
for label, fitter in fitters.items():
    fits[label] = fitter(Linear1D(), age, table["hr"], yerr=table["hr_err"])

ax = plot.fit(fits, outliers=None)
_ = ax.set(xlabel="local age [Gyr]", ylabel="Hubble residual [mag]")

# %%
# Compare
# -------

print("published:     -0.035 +/- 0.007 mag / Gyr")
for label, fitted in fits.items():
    low, median, high = np.percentile(fitted.posterior["slope"], [16, 50, 84])
    print(f"{label + ':':14} {median.value:6.3f} +/- {(high - low) / 2:.3f}")

# %%
# The default agrees with the published slope, which assumes no population. With two
# Gaussians the trend disappears. When the errors are this large, the answer depends on
# what you assume of the true ages, and a paper should show that.
