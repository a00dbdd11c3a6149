"""Fit the 20 points of Hogg, Bovy & Lang 2010 with t-cup and with n-cup."""

import sys
import warnings

from astropy.modeling.models import Linear1D

from astropy_tcup import NcupFitter, TcupFitter, plot

try:
    from astroML.datasets import fetch_hogg2010test
except ImportError:
    sys.exit('This example needs astroML: pip install "astropy-tcup[astroml,plot]"')

table = fetch_hogg2010test()
data = table["x"], table["y"], table["sigma_x"], table["sigma_y"]

fits = {}
for name, fitter in {"t-cup": TcupFitter(), "n-cup": NcupFitter()}.items():
    with warnings.catch_warnings(record=True, action="always") as caught:
        fits[name] = fitter(Linear1D(), *data, corr=table["rho_xy"])
    print(f"\n{name}")
    fits[name].posterior.summary().pprint_all()
    for warning in caught:
        print(f"{warning.category.__name__}: {warning.message}")

plot.fit(fits).figure.savefig("quickstart.png", dpi=120)
print("\nSaved quickstart.png")
