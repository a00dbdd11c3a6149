"""A fitter's settings, checked without importing JAX."""

import sys
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np
from astropy import units as u

_MAX_DRAWS = 10_000_000
_MAX_COMPONENTS = 30
_FORMS = ("auto", "constant", "varying", "segments", "orthogonal")


def _is_instance(value: Any, module: str, name: str) -> bool:
    """A class whose module was never imported has no instances."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def is_distribution(value: Any) -> bool:
    """Whether this is a NumPyro distribution."""
    return _is_instance(value, "numpyro.distributions", "Distribution")


def is_xdgmm(value: Any) -> bool:
    """Whether this is astroML's extreme deconvolution."""
    return _is_instance(value, "astroML.density_estimation", "XDGMM")


def is_auto(setting: Any) -> bool:
    """Whether the user has left this choice to the fit."""
    return isinstance(setting, str) and setting == "auto"


def is_sampled(x_prior: Any) -> bool:
    """Whether the population is sampled along with the relation."""
    return isinstance(x_prior, str) and x_prior != "xd"


def is_conditional(x_prior: Any) -> bool:
    """Whether the population may depend on each object's error bars."""
    return isinstance(x_prior, str) and x_prior in ("auto", "conditional")


def is_fitted_here(x_prior: Any) -> bool:
    """Whether the population comes from the data, and is not known beforehand."""
    return isinstance(x_prior, str) or (is_xdgmm(x_prior) and x_prior.mu is None)


@dataclass(frozen=True)
class Settings:
    """See `TcupFitter`."""

    family: str  # of the scatter
    extensions: tuple[str, ...] = ()  # the kinds of any further parts of the model
    priors: str = "auto"
    adapt: bool = True
    nu: Any = None
    sigma_68: Any = None
    sigma_prior: Any = None
    scatter: str = "auto"
    background: Any = "auto"
    x_prior: Any = "auto"
    n_components: int | None = None
    sampler: str = "auto"
    chains: int = 4
    draws: int = 1000
    warmup: int | None = None
    seed: int | np.random.Generator | None = 0
    progress: bool | None = None

    def __post_init__(self) -> None:
        self._check_integer("chains", 1, 1000)
        self._check_integer("draws", 4, _MAX_DRAWS // self.chains)
        self._check_integer("warmup", 0, _MAX_DRAWS, optional=True)
        if not isinstance(self.seed, np.random.Generator):
            self._check_integer("seed", 0, 2**63 - 1, optional=True)
        self._check_integer("n_components", 1, _MAX_COMPONENTS, optional=True)
        if self.sampler not in ("auto", "nuts", "emcee"):
            raise ValueError(
                f"sampler must be 'auto', 'nuts' or 'emcee', not {self.sampler!r}."
            )
        if not isinstance(self.priors, str) or self.priors not in ("auto", "paper", "wide"):
            raise ValueError(
                f"priors must be 'auto', 'paper' or 'wide', not {self.priors!r}. For a "
                "prior of your own, set Parameter.prior or sigma_prior."
            )
        if not isinstance(self.adapt, bool | np.bool_):
            raise TypeError(f"adapt must be True or False, not {self.adapt!r}.")
        if not isinstance(self.progress, bool | np.bool_ | None):
            raise TypeError(f"progress must be True, False or None, not {self.progress!r}.")
        if lists := self._lists():  # each output's settings check themselves
            self.for_outputs(len(getattr(self, lists[0])))
            return
        if self.sigma_prior is not None and not is_distribution(self.sigma_prior):
            raise TypeError(
                f"sigma_prior must be a NumPyro distribution, not {self.sigma_prior!r}."
            )
        self._check_sigma_68()
        self._check_nu()
        self._check_population()
        self._check_background()
        self._check_scatter()

    @property
    def may_add(self) -> bool:
        """Whether the fit may add what the data call for."""
        return bool(self.adapt) and self.priors != "paper"

    @property
    def auto(self) -> tuple[str, ...]:
        """The names of those that the data decide."""
        names = "scatter", "background", "x_prior"
        return tuple(name for name in names if is_auto(getattr(self, name)))

    @property
    def has_background(self) -> bool:
        return not is_auto(self.background) and bool(self.background)

    @property
    def n_gaussians(self) -> int | None:
        """The size that the user chose for a population that is fitted here."""
        size = self.x_prior.n_components if is_xdgmm(self.x_prior) else self.n_components
        return None if size is None else int(size)

    def seeded(self) -> "Settings":
        """With a whole number as the seed, which can be recorded."""
        if self.seed is None or isinstance(self.seed, np.random.Generator):
            return replace(self, seed=int(np.random.default_rng(self.seed).integers(2**63)))
        return self

    def without_additions(self) -> "Settings":
        """With a constant scatter and no background, wherever those were "auto"."""
        scatter = "constant" if is_auto(self.scatter) else self.scatter
        return replace(self, scatter=scatter, background=self.has_background)

    def for_outputs(self, count: int) -> list["Settings"]:
        """Those of each output. ``sigma_68`` and ``sigma_prior`` may be lists for them."""
        lists = {name: getattr(self, name) for name in self._lists()}
        for name, entries in lists.items():
            if len(entries) != count:
                raise ValueError(
                    f"{name} has {len(entries)} entries, for {count} output(s). It must be "
                    "one value, or a list with an entry for each model."
                )
        return [
            replace(self, **{name: own[number] for name, own in lists.items()})
            for number in range(count)
        ]

    def _lists(self) -> list[str]:
        names = "sigma_68", "sigma_prior"
        return [k for k in names if isinstance(a := getattr(self, k), list | tuple) and a]

    def _check_integer(
        self, name: str, least: int, most: int, optional: bool = False
    ) -> None:
        value = getattr(self, name)
        if value is None and optional:
            return
        if isinstance(value, bool) or not isinstance(value, Integral):
            raise TypeError(f"{name} must be an integer, not {value!r}.")
        if not least <= int(value) <= most:
            raise ValueError(f"{name} must be from {least} to {most:,}, not {value}.")

    def _check_sigma_68(self) -> None:
        if (given := self.sigma_68) is None:
            return
        value = given.value if isinstance(given, u.Quantity) else given
        if type(value) is np.ndarray and not value.ndim:
            value = value.item()
        if isinstance(value, bool) or not isinstance(value, Real):
            hint = " For a prior, use sigma_prior." * is_distribution(given)
            raise TypeError(
                f"sigma_68 must be one number, one Quantity or None, not {given!r}.{hint}"
            )
        if not 0 <= float(value) < np.inf:
            raise ValueError(f"sigma_68 must be finite and not negative, not {given}.")
        if value == 0 and self.family != "normal":
            raise ValueError(
                "sigma_68 cannot be 0 in TcupFitter: a scatter of no width has no tails. "
                "For a chi-square fit, use NcupFitter(sigma_68=0)."
            )
        if self.sigma_prior is not None:
            raise ValueError("sigma_68 fixes the scatter, so it cannot have a sigma_prior.")

    def _check_scatter(self) -> None:
        if not isinstance(self.scatter, str) or self.scatter not in _FORMS:
            hint = " To fix its width, use sigma_68." * isinstance(
                self.scatter, Real | u.Quantity
            )
            raise ValueError(
                "scatter must be 'auto', 'constant', 'varying', 'segments' or "
                f"'orthogonal', not {self.scatter!r}.{hint}"
            )
        if (
            self.scatter == "varying"
            and getattr(self.sigma_68, "value", self.sigma_68) == 0
        ):
            raise ValueError("scatter='varying' needs some scatter, but sigma_68 is 0.")
        if self.scatter == "segments" and self.sigma_68 is not None:
            raise ValueError(
                "scatter='segments' fits a scatter for each segment, so sigma_68 cannot be "
                "fixed. Use sigma_prior."
            )
        if self.scatter != "orthogonal":
            return
        if self.priors == "paper":
            raise ValueError(
                "scatter='orthogonal' cannot have priors='paper', which do not treat the "
                "axes alike. Leave priors as 'auto'."
            )
        own_population = not (is_auto(self.x_prior) or self.x_prior == "xd")
        for name, given in (
            ("background=True", self.has_background),
            ("x_prior", own_population),
            ("n_components", self.n_components is not None),
        ):
            if given:
                raise ValueError(
                    f"scatter='orthogonal' has no population of true inputs, so it cannot "
                    f"be used with {name}."
                )

    def _check_background(self) -> None:
        if not (is_auto(self.background) or isinstance(self.background, bool | np.bool_)):
            raise TypeError(
                f"background must be True or False, or 'auto', not {self.background!r}."
            )
        if self.has_background and not is_fitted_here(self.x_prior):
            raise ValueError(
                "background=True infers the members' population along with the "
                "background, so x_prior cannot be a known one. Leave x_prior out."
            )

    def _check_nu(self) -> None:
        if self.nu is None or is_distribution(self.nu):
            return
        from .._model.scatter.quadrature import MAX_NU, MIN_NU

        if self.family == "normal":
            raise TypeError("NcupFitter has no nu: its scatter is normal.")
        if isinstance(self.nu, bool) or not isinstance(self.nu, Real):
            raise TypeError(
                f"nu must be a number, a NumPyro distribution or None, not {self.nu!r}."
            )
        if not MIN_NU <= float(self.nu) <= MAX_NU:
            raise ValueError(
                f"nu must be from {MIN_NU} to {MAX_NU:g}, not {self.nu}. For normal "
                "scatter, use NcupFitter."
            )

    def _check_population(self) -> None:
        choices = "'auto', 'xd', 'joint', 'conditional', a NumPyro distribution or an XDGMM"
        if isinstance(self.x_prior, str):
            if self.x_prior not in ("auto", "xd", "joint", "conditional"):
                raise ValueError(f"x_prior must be {choices}, not {self.x_prior!r}.")
        elif not (is_distribution(self.x_prior) or is_xdgmm(self.x_prior)):
            raise TypeError(f"x_prior must be {choices}, not {self.x_prior!r}.")
        elif self.n_components is not None:
            raise ValueError(
                "n_components applies only to x_prior='auto', 'xd', 'joint' or "
                "'conditional'."
            )
