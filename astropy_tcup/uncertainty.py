"""Error bars that a single number cannot describe."""

from dataclasses import dataclass

from numpy.typing import ArrayLike

__all__ = ["AsymmetricError"]


@dataclass(frozen=True, eq=False)
class AsymmetricError:
    """A lopsided error bar, to pass in place of any error.

    The true value lies between ``value - minus`` and ``value + plus`` at one sigma,
    as in a table of results. The likelihood is a split normal; see :doc:`/asymmetric`.

    Parameters
    ----------
    minus, plus : array-like or `~astropy.units.Quantity`
        The lengths of the bar below and above the value. Neither is negative.

    Examples
    --------
    >>> from astropy_tcup import AsymmetricError
    >>> AsymmetricError(minus=[0.15, 0.2], plus=0.1)
    AsymmetricError(minus=[0.15, 0.2], plus=0.1)
    """

    minus: ArrayLike
    plus: ArrayLike
