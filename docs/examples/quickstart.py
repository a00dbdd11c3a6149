"""Fit the 20 points of Hogg, Bovy & Lang 2010, some of which are outliers."""

import sys

from astropy.modeling.models import Linear1D

from astropy_tcup import NcupFitter, TcupFitter, plot

try:
    from astroML.datasets import fetch_hogg2010test
except ImportError:
    sys.exit('This example needs astroML: pip install "astropy-tcup[astroml,plot]"')

table = fetch_hogg2010test()
data = table["x"], table["y"], table["sigma_x"], table["sigma_y"]

fitters = {"t-cup": TcupFitter(), "normal scatter": NcupFitter()}
fits = {}
for name, fitter in fitters.items():
    fits[name] = fitter(Linear1D(), *data, corr=table["rho_xy"])
    print(f"\n{fits[name].posterior}")

plot.fit(fits).figure.savefig("quickstart.png", dpi=120)
print("\nSaved quickstart.png")
