r"""
Planets: a broken line, used backwards
======================================

What is the mass of a planet whose radius we know? Chen & Kipping (2017) fitted the masses
and radii of over 300 worlds, from moons to small stars. Their relation is a broken power
law, with a different scatter on each of its four segments.
"""

import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
from astropy.table import Table
from astropy.utils.data import get_pkg_data_filename

from astropy_tcup import BrokenLine1D, NcupFitter, plot

table = Table.read(get_pkg_data_filename("data/chen2017.ecsv", "astropy_tcup"))
mass, radius = table["mass"].value, table["radius"].value  # in the Earth's units

# %%
# Fit
# ---
# The three knots need no guess. We assume normal scatter, although ``check()`` finds that
# the real scatter is skewed and has heavier tails.

fitted = NcupFitter(scatter="segments")(
    BrokenLine1D(3),
    np.log10(mass),
    np.log10(radius),
    xerr=table["mass_err"].value / (mass * np.log(10)),
    yerr=table["radius_err"].value / (radius * np.log(10)),
)

ax = plot.fit(fitted, outliers=None)
_ = ax.set(xlabel=r"$\log_{10} (M / M_\oplus)$", ylabel=r"$\log_{10} (R / R_\oplus)$")

# %%
# Compare
# -------

published = {"rocky": 0.279, "Neptunian": 0.589, "Jovian": -0.044, "stellar": 0.881}
for segment, (name, theirs) in enumerate(published.items()):
    slope = fitted.posterior[f"slope_{segment}"]
    print(f"{name:9} slope {np.median(slope):6.3f} +/- {slope.std():.3f}", end=", ")
    print(f"published {theirs:6.3f}")

# %%
# From a radius to a mass
# -----------------------
# ``invert`` gives draws of the true input for a new output. The objects in this table are
# no fair sample of planets, so we use a flat prior in log mass and not their population.

radii = [2.5, 13]
log_mass = fitted.posterior.invert(np.log10(radii), x_prior=dist.Uniform(-3.5, 5.5))

_, ax = plt.subplots(figsize=(6.4, 3), layout="constrained")
for size, draws in zip(radii, log_mass.T, strict=True):
    ax.hist(draws, np.arange(-0.5, 5, 0.1), density=True, label=rf"{size} $R_\oplus$")
    low, median, high = 10 ** np.percentile(draws, [16, 50, 84])
    print(f"{size} Earth radii: {median:.0f} Earth masses ({low:.0f} to {high:.0f})")
ax.set(xlabel=r"$\log_{10} (M / M_\oplus)$", ylabel="probability density")
_ = ax.legend()

# %%
# A radius of 2.5 gives the mass to within a factor of two. A radius of 13 says very little,
# since everything from Saturn to a small star is about that size.
