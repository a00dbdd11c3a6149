"""The fitters. Every astropy.modeling user imports this file, so JAX waits for a fit."""

import threading
from collections.abc import Callable
from dataclasses import fields
from inspect import signature
from typing import Any, ClassVar, NoReturn

import numpy as np
from astropy.modeling.fitting import Fitter

from ._inference.runtime.forks import refuse_if_forked
from ._inputs.settings import Settings

__all__ = ["NcupFitter", "TcupFitter"]


# parallel_fit_dask shares one fitter among threads, and reads fit_info after each call.
_this_thread = threading.local()


class _CupFitter(Fitter):
    """What the two fitters share."""

    supported_constraints: ClassVar[list[str]] = ["fixed", "tied", "bounds"]
    _family: ClassVar[str]  # of the scatter
    _extensions: ClassVar[tuple[str, ...]] = ()  # the kinds of any further parts
    _parallel: Any = None  # see `__dask_graph__`

    def __init__(self, **settings: Any) -> None:
        self.__dict__.update(settings)
        self._fit_info: dict[str, Any] = {}
        self._settings()

    @property
    def fit_info(self) -> dict[str, Any]:
        """About the last fit; see `Posterior.fit_info`."""
        fitter, info = getattr(_this_thread, "last", (None, {}))
        return info if fitter is self else self._fit_info

    @fit_info.setter
    def fit_info(self, info: dict[str, Any]) -> None:
        self._fit_info, _this_thread.last = info, (self, info)

    @property
    def __dask_graph__(self) -> NoReturn:
        """dask asks this of each argument as it builds a graph. A fitter has none.

        It is our one moment inside `parallel_fit_dask` before the workers get a copy.
        """
        from ._inputs.model.callers import parallel_fit

        self._parallel = parallel_fit(self._parallel)
        raise AttributeError("A fitter is not a dask collection.")

    def _given(self) -> dict[str, Any]:
        return {
            f.name: vars(self)[f.name] for f in fields(Settings) if f.name in vars(self)
        }

    def _settings(self) -> Settings:
        return Settings(self._family, self._extensions, **self._given())

    def __repr__(self) -> str:
        changed = (
            f"{name}={value!r}"
            for name, value in self._given().items()
            if value != getattr(Settings, name)
        )
        return f"{type(self).__name__}({', '.join(changed)})"

    def __call__(
        self,
        model: Any,
        *data: Any,
        weights: Any = None,
        corr: Any = None,
        cov_x: Any = None,
        cov: Any = None,
        upper_limit: Any = None,
        lower_limit: Any = None,
        selected_above: Any = None,
        selected_below: Any = None,
        selection_width: Any = None,
        groups: Any = None,
        group_err: Any = None,
        vary: Any = None,
        pool: Any = None,
        group_inputs: Any = None,
        cov_y: Any = None,
        sample_log_prior: Any = None,
        object_weights: Any = None,
        filter_non_finite: bool = False,
        equivalencies: Any = None,
        inplace: bool = False,
        maxiter: Any = None,
        acc: Any = None,
        epsilon: Any = None,
        estimate_jacobian: Any = None,
        rcond: Any = None,
        **named_data: Any,
    ) -> Any:
        """Fit a model to data.

        Parameters
        ----------
        model : `~astropy.modeling.Model` or list
            Any fittable model with one output. Its ``fixed``, ``bounds``, ``tied``
            and ``Parameter.prior`` are honoured. A list of up to 10 fits several outputs
            of the same objects, with their intrinsic covariance. The output, its error and
            each keyword for it are then lists too; see :doc:`/multivariate`.
        *data : array-like or `~astropy.units.Quantity`
            The inputs, the output, then their errors in the same order:
            ``x, y, xerr, yerr`` for one input, ``x, y, z, xerr, yerr, zerr`` for
            two, and ``x0, x1, ..., y, x0err, x1err, ..., yerr`` for more and for a
            `Hyperplane`. They may be given by those names too. An error is one
            standard deviation, an `~astropy.nddata.NDUncertainty` or an
            `AsymmetricError`. A scalar applies to all points, and None or zero means
            an exact value. A bare error is taken in its value's unit. A logarithm or
            magnitude whose error is in the linear unit has the exact likelihood of
            :doc:`/fluxes`. The output's error may be a function of the relation's value,
            such as ``np.sqrt`` for counts; see :doc:`/dependent`. An input or the output
            may be an `astropy.uncertainty.Distribution` of posterior samples, and then has
            no error; see :doc:`/samples`.
        weights : array-like, optional
            1 / error of the output, and not merely relative. Zero drops the point.
        corr : array-like, optional
            Correlation of the errors of the first two of ``data``.
        cov_x, cov : array-like, optional
            Error covariances of the inputs, shape (N, K, K), or of the inputs and then the
            M outputs, shape (N, K + M, K + M).
        upper_limit, lower_limit : array-like or dict, optional
            Flags that mark output values as limits: booleans, or a catalogue's column of
            ``"<"``, ``">"`` and blanks. A dict of them by axis name, such as
            ``{"x": ..., "y": ...}``, marks inputs too. See :doc:`/limits`.
        selected_above, selected_below : array-like or dict, optional
            Only objects whose measured output passed this threshold are in the sample. It
            is one value, one for each object, or a dict of those by axis name. See
            :doc:`/selection`.
        selection_width : array-like, optional
            The cut on the output is a normal distribution function of this width, and not a
            step.
        groups, group_err : array-like, optional
            A label for each object. A group shares one offset in the output, whose standard
            deviation is ``group_err``: one value, a dict by label, or one for each object.
            Without that it is inferred. See :doc:`/shared`.
        vary : str, list of str or True, optional
            Each group has its own, independent value of these parameters, or of
            ``"sigma_68"``. True means every free parameter and ``sigma_68``. See
            :doc:`/groups`.
        pool : str, list of str or True, optional
            The same, but the groups' values come from one distribution, whose mean and
            spread are fitted. With ``vary`` or ``pool``, the groups have no separate offset
            unless ``group_err`` is given. Without either, the parameters are pooled if the
            groups' slopes differ, which ``pool=False`` forbids.
        group_inputs : str or list of str, optional
            The names of inputs that were measured once for each group, such as ``"x"``. A
            group's objects then share that error. The default is any input whose value
            and error are the same throughout each group, and False is none.
        cov_y : array-like, optional
            The whole covariance of the output's errors between the objects, shape (N, N),
            for N up to 5,000.
        sample_log_prior : array-like, optional
            The natural log of the prior under which those samples were drawn, at each of
            them, shape (N, S). The default is flat.
        object_weights : array-like, optional
            How many objects of the parent population each one stands for, such as
            1 / Vmax. Only their ratios matter, and zero drops the row. See :doc:`/weights`.
        filter_non_finite : bool, optional
            Drop rows with NaN or infinity, which are otherwise an error.
        equivalencies : list or dict, optional
            For converting the inputs, and their errors, to the model's units.
        inplace : bool, optional
            Write the result into ``model``, and not into a copy.
        maxiter, acc, epsilon, estimate_jacobian, rcond : optional
            These have no effect. They are accepted so that code written for astropy's
            fitters runs unchanged.
        **named_data
            Any of ``data`` by its name, such as ``yerr=0.1``.

        Returns
        -------
        fitted : `~astropy.modeling.Model` or list
            The model at the posterior medians, with the draws in ``fitted.posterior``
            (a `Posterior`), or a list of them for a list of models. Diagnostics are in the
            fitter's ``fit_info``, which for a list is that of the first.
        """
        keywords = _data_keywords(locals())
        self.fit_info = {}
        settings = self._settings()
        refuse_if_forked()
        from ._fitting import fit

        def keep(info: dict[str, Any]) -> None:
            self.fit_info = info

        return fit(model, data, keywords, settings, inplace, self._parallel, keep)

    def numpyro_model(self, model: Any, *data: Any, **keywords: Any) -> Callable[[], None]:
        """The NumPyro model that a fit would sample, to inspect or to run yourself.

        It needs JAX's 64-bit mode, which ``numpyro.enable_x64()`` turns on. See
        :doc:`/numpyro`.

        Parameters
        ----------
        model, *data, **keywords
            The arguments of a fit. A curve must be one that NUTS can sample.

        Returns
        -------
        callable
            A function of no arguments. It has a site for each name that a fit's
            ``posterior`` would have, as a bare number in the data's units. The site
            ``"measurements"`` holds each object's log likelihood. With several outputs,
            each one's own names have a prefix, as in ``"output0_slope"``. With
            ``object_weights``, it lacks the last step of :doc:`/weights`, so its errors are
            only approximate.
        """
        arguments = signature(self.__call__).bind(model, *data, **keywords)
        arguments.apply_defaults()
        keywords, settings = _data_keywords(arguments.arguments), self._settings()
        from ._fitting import numpyro_model

        return numpyro_model(model, data, keywords, settings)


class TcupFitter(_CupFitter):
    """Bayesian regression with Student-t scatter (t-cup; Martin & Mortlock 2025).

    It allows for errors on every axis, intrinsic scatter and outliers, and adds to the
    model whatever else the data call for; see :doc:`/default`. The arguments are kept as
    attributes of the same names.

    Parameters
    ----------
    priors : {"auto", "paper", "wide"}, optional
        The default priors; see :doc:`/priors`. ``"auto"`` is ``"wide"``. ``"paper"`` is
        exactly the paper's model: its priors, its fixed population, and nothing added.
    adapt : bool, optional
        Whether to add what the data call for, such as a varying scatter or a background.
        ``fit_info["added"]`` lists what was. An explicit argument is always obeyed.
    nu : float or NumPyro distribution, optional
        The shape of the scatter: a number fixes it, and a distribution is its prior.
        The default depends on ``priors``.
    sigma_68 : float or `~astropy.units.Quantity`, optional
        Fix the scatter at this value. A bare number is in the output's unit. For several
        outputs, this and ``sigma_prior`` may be lists.
    sigma_prior : NumPyro distribution, optional
        The prior on ``sigma_68``, in the output's unit, in place of the default.
    scatter : {"auto", "constant", "varying", "segments", "orthogonal"}, optional
        ``"auto"`` is constant, unless the data show that it varies.
        ``"varying"`` makes ln ``sigma_68`` linear in the inputs; see :doc:`/varying`.
        ``"segments"`` gives each segment of a `BrokenLine1D` its own; see :doc:`/broken`.
        ``"orthogonal"`` takes the scatter at right angles to a line or plane; see
        :doc:`/orthogonal`.
    background : bool or "auto", optional
        Allow that some objects do not belong to the relation, but to a broad background
        in all axes; see :doc:`/background`. ``"auto"`` does so if the data show one.
    x_prior : str, NumPyro distribution or astroML ``XDGMM``, optional
        The population of true inputs; see :doc:`/population`. ``"auto"`` samples it along
        with the relation, and lets it depend on the size of each object's error bars as
        far as the data show. ``"joint"`` allows no such dependence, and ``"conditional"``
        allows any. ``"xd"``, the paper's choice, deconvolves it first and treats it as
        known. A distribution is a known population, in the inputs' units.
    n_components : int, optional
        The number of Gaussians in a population that is fitted. By default BIC chooses.
    sampler : {"auto", "nuts", "emcee"}, optional
        ``"auto"`` is NUTS wherever it can run, and emcee elsewhere. From 5,000 points
        it first tries a quicker Metropolis sampler, which is approximate; see
        :doc:`/sampling`. ``fit_info`` says which ran, and why.
    chains : int, optional
        The number of chains, or for emcee of independent ensembles.
    draws : int, optional
        The number of draws to keep from each chain.
    warmup : int, optional
        The number of tuning steps for each chain. The default suits the sampler.
    seed : int, `~numpy.random.Generator` or None, optional
        The same seed gives the same draws. A generator supplies a number for each fit,
        and None takes a fresh one. ``fit_info`` records it.
    progress : bool, optional
        Whether to show which stage the fit has reached, and a bar while it samples. By
        default they appear after three seconds, in a terminal or notebook.
    calc_uncertainties : bool, optional
        This has no effect: the uncertainties are always calculated.

    Attributes
    ----------
    fit_info : dict
        About the last fit; see `Posterior.fit_info`.

    Examples
    --------
    >>> import numpy as np
    >>> from astropy.modeling.models import Linear1D
    >>> from astropy_tcup import TcupFitter
    >>> rng = np.random.default_rng(1)
    >>> x = np.linspace(0, 10, 40)
    >>> y = 1 + 2 * x + rng.normal(0, 0.3, 40)
    >>> y[35] = 5  # an outlier
    >>> fitted = TcupFitter()(Linear1D(), x, y, 0.05, 0.2)
    >>> print(f"{fitted.slope.value:.1f}")
    2.0
    """

    _family = "student"

    def __init__(
        self,
        *,
        priors: str = "auto",
        adapt: bool = True,
        nu: Any = None,
        sigma_68: Any = None,
        sigma_prior: Any = None,
        scatter: str = "auto",
        background: bool | str = "auto",
        x_prior: Any = "auto",
        n_components: int | None = None,
        sampler: str = "auto",
        chains: int = 4,
        draws: int = 1000,
        warmup: int | None = None,
        seed: int | np.random.Generator | None = 0,
        progress: bool | None = None,
        calc_uncertainties: bool = True,
    ) -> None:
        super().__init__(**_arguments(locals()))


class NcupFitter(_CupFitter):
    """The twin of `TcupFitter` with normal scatter (n-cup), and so without ``nu``.

    Its other arguments, its call and its result are the same. It has no defence
    against outliers, and never adds a background; `compare` says whether the data need
    one. Its ``sigma_68`` may be 0, which gives the ordinary chi-square fit.
    """

    _family = "normal"

    def __init__(
        self,
        *,
        priors: str = "auto",
        adapt: bool = True,
        sigma_68: Any = None,
        sigma_prior: Any = None,
        scatter: str = "auto",
        background: bool | str = "auto",
        x_prior: Any = "auto",
        n_components: int | None = None,
        sampler: str = "auto",
        chains: int = 4,
        draws: int = 1000,
        warmup: int | None = None,
        seed: int | np.random.Generator | None = 0,
        progress: bool | None = None,
        calc_uncertainties: bool = True,
    ) -> None:
        super().__init__(**_arguments(locals()))


def _arguments(scope: dict[str, Any]) -> dict[str, Any]:
    return {name: scope[name] for name in scope if name not in ("self", "__class__")}


def _data_keywords(scope: dict[str, Any]) -> dict[str, Any]:
    """Those of a call's keywords that describe the data."""
    from ._inputs.data.observations import OPTIONS

    return {name: scope[name] for name in OPTIONS} | scope["named_data"]
