"""The public face of a finished fit."""

from __future__ import annotations  # astropy reads Model | None as a compound model

import copy
from collections.abc import Iterator
from typing import Any, Self

import numpy as np
from astropy.modeling import Model
from astropy.table import QTable, Table

from .._inference.runtime.shield import shielded
from .._model.arrays import Array
from .._record.record import Record
from .checks import check_table
from .correlation import correlation, pivot
from .description.paragraph import describe
from .display import as_html, as_text
from .export import exported_draws, to_arviz
from .groups import group_table, record_for
from .inversion import invert
from .multivariate import check_one_fit, scatter_correlation
from .objects import object_table
from .prediction import predict
from .staleness import warn_of_change
from .summary import latex_table, summary_table


class _FitInfo(dict[str, Any]):
    """A dict whose keys are attributes too, as `parallel_fit_dask` reads them."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(name)
        return self[name]

    def __eq__(self, other: object) -> bool:
        """A plain dict could not compare the covariances."""
        if not isinstance(other, dict) or self.keys() != other.keys():
            return False
        return all(_equal(value, other[name]) for name, value in self.items())

    def __ne__(self, other: object) -> bool:
        return not self == other


def _equal(first: Any, second: Any) -> bool:
    """A tuple may hold Quantities of different units."""
    return first == second if isinstance(first, tuple) else np.array_equal(first, second)


class Posterior:
    """The draws of a fit, found at ``fitted.posterior``. It is never made directly.

    ``posterior[name]`` is the flat draws of a model parameter, ``"sigma_68"``, or for
    t-cup ``"nu"`` or ``"outlier_fraction"``. They are a Quantity where there is a unit.
    The options add ``"sigma_slope"``, ``"sigma_68_0"`` and so on for segments,
    ``"sigma_orthogonal"``, ``"background_fraction"``, ``"sigma_group"``, and
    ``name + "_spread"`` for each pooled name. For a parameter that differs between groups
    it is their mean; see `for_group`. With several outputs, it also has the others' names,
    as in ``"output1_slope"``, and a ``"correlation_0_1"`` for each pair.

    It warns when it is used after its model's values have been changed.
    """

    def __init__(self, record: Record, model: Model | None = None) -> None:
        self._record, self._model = record, model

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        # Nothing in the record can change. A copy of the model gets a posterior that
        # watches the copy.
        return type(self)(self._record, memo.get(id(self._model), self._model))

    def _changed(self) -> list[str]:
        """The parameters that no longer hold what the fit gave them."""
        if self._model is None:
            return []
        values = self._record.fitted_values.items()
        return [name for name, value in values if value.differs(getattr(self._model, name))]

    def _checked(self) -> Record:
        if changed := self._changed():
            warn_of_change(changed)
        return self._record

    def keys(self) -> tuple[str, ...]:
        """The names that have draws."""
        return tuple(self._record.declarations)

    def __iter__(self) -> Iterator[str]:
        return iter(self.keys())

    @shielded()
    def __getitem__(self, name: str) -> Array:
        if name not in self.keys():
            raise KeyError(f"No draws of {name!r}. This fit has {', '.join(self)}.")
        return self._checked().quantity(name)

    @property
    def fit_info(self) -> dict[str, Any]:
        """How the fit went. The fitter's ``fit_info`` is the same.

        ``converged``
            R-hat is below 1.01 and each ESS is 400 or more, with no divergence and
            no rival mode.
        ``status``
            1 if the fit has converged, and otherwise 0. photutils reads this.
        ``rhat``, ``ess_bulk``, ``ess_tail``
            Rank-normalised diagnostics, by the name of each free quantity. A group's own
            have names such as ``"offset[LMC]"`` and ``"slope[LMC]"``.
        ``divergences``
            The number of draws with a divergent NUTS trajectory.
        ``priors``
            ``"paper"`` or ``"wide"``: the default priors that ran.
        ``added``
            A tuple of what the data called for, from ``"output_errors"``,
            ``"input_errors"``, ``"varying_scatter"``, ``"background"``, ``"group_means"``,
            ``"pooled_slopes"`` and ``"group_inputs"``; see :doc:`/default`.
        ``sampler``, ``sampler_reason``
            ``"nuts"``, ``"emcee"`` or ``"metropolis"``, and why it was the one to run. The
            last is approximate, and runs only from 5,000 points; see :doc:`/sampling`.
        ``thinning``, ``seed``
            The sampler's steps for each draw kept, and its seed.
        ``n_points``, ``n_dropped``, ``n_limits``
            Rows fitted; rows masked, filtered or of zero weight; and the fitted rows that
            are a limit on any axis.
        ``n_components``
            Gaussians in the population of true inputs, or 0 if it has none.
        ``param_cov``
            The covariance of the free parameters' draws, in the model's order.
        ``sigma_pivot``
            Only with a varying scatter: the input at which the scatter is
            ``sigma_68``, or for several inputs a tuple.
        ``n_groups``, ``cov_y``
            Only with ``groups``, their number; only with ``cov_y``, True.
        ``vary``, ``pool``, ``group_inputs``
            Only with each of these, the names that it applies to.
        ``error_function``, ``x_prior``
            True, only if the output's error is a function; ``"conditional"``, only if that
            was asked for.
        ``samples``, ``effective_size``
            Only with posterior samples, the names of those axes; only with unequal
            ``object_weights``, the number of objects that they are worth.
        ``n_outputs``, ``output``, ``n_missing``
            Only with several outputs: their count, the number of this one, and how many of
            the fitted rows lack it.
        """
        record = self._record
        more = {"param_cov": record.covariance(), "status": int(record.info["converged"])}
        return _FitInfo(copy.deepcopy(record.info), **more, **record.options())

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments of the fitter that made this fit, with the seed that it used."""
        settings = dict(self._record.settings)
        left_to_fit = dict.fromkeys(settings.pop("auto", ()), "auto")
        return settings | left_to_fit

    @shielded()
    def summary(self, *, latex: bool = False) -> Table:
        """A table with a row for each name.

        Parameters
        ----------
        latex : bool, optional
            Give ``Parameter``, ``Value`` and ``Unit`` as typeset text, for
            ``write(format="latex")``, in place of the numbers.

        Returns
        -------
        `~astropy.table.Table`
            ``name``, ``median``, ``p16``, ``p84``, ``std``, ``unit``, ``rhat``,
            ``ess_bulk`` and ``ess_tail``. A fixed or tied value has masked diagnostics.
            With ``vary`` or ``pool`` and up to six groups, each has ``median_<label>`` and
            ``std_<label>``. ``meta`` has ``priors``, ``added``, and the entries of
            `fit_info` that only some options have.
        """
        record = self._checked()
        return latex_table(record) if latex else summary_table(record)

    @shielded()
    def predict(
        self,
        *inputs: Any,
        scatter: bool = False,
        population: bool = True,
        groups: Any = None,
        draws: int | None = None,
        seed: int | np.random.Generator | None = None,
        **errors: Any,
    ) -> Array:
        """Draws of the relation, or of a new object's true output, at new inputs.

        With a background, the new object is a member of the relation. After a fit with
        selection, it is one of the parent population: no cut is applied to it. With groups,
        each is in a new group of its own, unless ``groups`` says otherwise. The relation is
        then that of the mean parameters. What is in ``vary`` has no distribution to draw a
        new group from, so it is that of a random object's group.

        Parameters
        ----------
        *inputs, **errors
            The inputs and then their errors, by position or name as in a fit, with
            ``corr``, ``cov_x``, ``sample_log_prior`` and ``equivalencies``. A masked row
            gives NaN.
        scatter : bool, optional
            Add the intrinsic scatter, and any group's offset, to predict an object and not
            the relation.
        population : bool, optional
            Whether objects with input errors come from the population that was
            fitted, which corrects them for Eddington bias. If false, their true inputs
            are drawn from their errors alone.
        groups : label or array-like, optional
            The fitted group that each new object belongs to, whose own relation, offset,
            scatter and population it then has.
        draws : int, optional
            Use only this many of the posterior's draws.
        seed : int or `~numpy.random.Generator`, optional
            For the scatter and the true inputs. The default is the fit's. Several outputs
            that are given the same integer, or none, predict the same new objects, and so
            keep their correlation.

        Returns
        -------
        `~numpy.ndarray` or `~astropy.units.Quantity`
            Shape (draws, points), in the output's unit.
        """
        _check_count("draws", draws)
        rng = self._record.rng("predict", seed)
        return predict(
            self._checked(), inputs, errors, scatter, population, groups, draws, rng
        )

    @shielded()
    def invert(
        self,
        y: Any,
        yerr: Any = None,
        *,
        x_prior: Any = None,
        groups: Any = None,
        draws: int | None = None,
        seed: int | np.random.Generator | None = None,
    ) -> Array:
        """Draws of new objects' true inputs, given their measured outputs.

        This is inverse prediction, for a model of one input. It includes the intrinsic
        scatter, and where the relation turns back the draws have several modes. It warns of
        an output beyond those of the sample. See :doc:`/inverse`.

        Parameters
        ----------
        y, yerr : array-like or `~astropy.units.Quantity`
            The outputs and their errors, as in a fit. A masked row gives NaN.
        x_prior : NumPyro distribution, optional
            What is known of the true inputs beforehand, in the unit that the fit's inputs
            were given in. The default is the population of the sample.
        groups : label or array-like, optional
            The fitted group that each new object belongs to. A fit with ``vary`` or
            ``pool`` needs it. Otherwise each is in a new group, with an unknown offset.
        draws : int, optional
            Use only this many of the posterior's draws.
        seed : int or `~numpy.random.Generator`, optional
            The default is the fit's.

        Returns
        -------
        `~numpy.ndarray` or `~astropy.units.Quantity`
            Shape (draws, objects), in the input's unit. All the objects in one row have the
            same posterior draw, so they share the error of the calibration.
        """
        _check_count("draws", draws)
        rng = self._record.rng("invert", seed)
        return invert(self._checked(), (y, yerr), x_prior, groups, draws, rng)

    @shielded()
    def objects(self, *, draws: int | None = None) -> Table:
        """A table with a row for each row of the data, masked where it was dropped.

        Parameters
        ----------
        draws : int, optional
            How many posterior draws to use: by default 2,000, falling to 100 for a
            large data set.

        Returns
        -------
        `~astropy.table.Table`
            For each input and the output, the median and half the 68 % interval of its
            true value (``x_true``, ``x_true_err`` and so on). ``residual`` is the
            measured output less the fitted model at the measured inputs. ``offset``
            and ``offset_err`` are the true distance from the relation.
            ``outlier_probability`` is the chance that this exceeds 3 sigma, where
            sigma is the scale of the t or normal scatter. With a background,
            ``background_probability`` is the chance that the object belongs to it. With
            groups, the true output includes the group's offset, and the other columns are
            from the group's own relation. With several outputs, all of them inform every
            column, and a missing value is predicted.
        """
        _check_count("draws", draws)
        return object_table(self._checked(), draws)

    @shielded()
    def groups(self) -> Table:
        """A table with a row for each of the ``groups`` of the fit, in sorted order.

        Returns
        -------
        `~astropy.table.Table`
            ``group`` is the label. ``offset`` and ``offset_err`` are the median and half
            the 68 % interval of the amount by which its outputs lie above the relation,
            if the groups have offsets. Each name in ``vary`` or ``pool`` has two such
            columns, and so has the true value of each of the ``group_inputs``, as in
            ``x_true`` and ``x_true_err``.
        """
        return group_table(self._checked())

    @shielded()
    def for_group(self, label: Any) -> Model:
        """The fitted model of one group, with its own ``posterior``.

        The draws line up between groups, so a difference is a subtraction. Any offset of
        the group is added to the model's constant term. In the new posterior, the other
        groups' rows count as dropped.

        Parameters
        ----------
        label : str or number
            One of the fit's ``groups``.
        """
        from .fitted import fitted_model  # which needs this class

        return fitted_model(record_for(self._checked(), label))

    @shielded()
    def check(self, *, seed: int | np.random.Generator | None = None) -> Table:
        """Whether the data look as the fit says they should, and what to change if not.

        These are posterior predictive checks, which allow for errors, limits, selection,
        shared errors and the fitter's options; see :doc:`/checks`.

        Parameters
        ----------
        seed : int or `~numpy.random.Generator`, optional
            For the replicas of the data. The default is the fit's.

        Returns
        -------
        `~astropy.table.Table`
            ``check`` is ``curvature``, ``varying scatter``, ``tails``, ``skew`` or
            ``leverage``. ``passed`` is false if ``p_value`` is below 0.005, and ``advice``
            then names the remedy. A check that does not apply passes, with a masked
            ``p_value`` and the reason.
        """
        return check_table(self._checked(), self._record.rng("check", seed))

    @shielded()
    def correlation(self) -> Array:
        """Draws of the correlation of the true input and the true output, for a line.

        It is ``slope * s / sqrt((slope * s)**2 + sigma_68**2)``, where s is the standard
        deviation of the population of true inputs. For normal scatter that is Pearson's
        coefficient, as linmix reports it. Heavy tails may have no variance, so ``sigma_68``
        stands in for its root, and outliers do not lower the result.

        The draws allow for the error of s, unless ``x_prior`` gives it. A varying
        ``sigma_68**2`` is averaged over the objects, and the variance of any groups'
        offsets is added to it. With a background the result is the members'. With selection
        it is the parent's, and needs ``x_prior``. Orthogonal scatter adds to both axes.
        """
        return correlation(self._checked(), self._record.rng("correlation"))

    @shielded()
    def scatter_correlation(self) -> Array:
        """Draws of the correlation between the intrinsic scatters of several outputs.

        Their errors, and the errors of the inputs that they share, are no part of it. See
        :doc:`/multivariate`.

        Returns
        -------
        `~numpy.ndarray`
            Shape (draws, outputs, outputs), and the same from any of the outputs.
        """
        return scatter_correlation(self._checked())

    @shielded()
    def pivot(self) -> Any:
        """The input at which the relation's height is uncorrelated with its slope.

        The height is best measured there, so it is the place to quote a normalisation.

        Returns
        -------
        float or `~astropy.units.Quantity`, or a tuple of them
            For a plane, one for each input, so that ``predict(*pivot)`` gives the height.
            An input whose slope is fixed has its median.
        """
        return pivot(self._checked())

    @shielded()
    def to_table(self) -> QTable:
        """The draws, with a column for each name after ``chain`` and ``draw``.

        A parameter with one of those two names gains an underscore, here and in ArviZ.
        """
        record = self._checked()
        chain, draw = np.indices(record.shape).reshape(2, -1)
        return QTable({"chain": chain, "draw": draw, **exported_draws(record)})

    @shielded()
    def to_arviz(self, *, thin: int = 1) -> Any:
        """The fit as ArviZ holds one: a DataTree, or InferenceData before ArviZ 1.

        It has the chains, sample statistics, data, pointwise log likelihood and
        posterior predictive draws. The last two are of the measured output, given the
        measured inputs and any cuts. But with a background the log likelihood is of all
        the axes, and with orthogonal scatter it is of the perpendicular distance. For
        shared errors, see :doc:`/shared`. With several outputs, the log likelihood is of
        all of an object's outputs together, and the data and predictions are of this one.

        Parameters
        ----------
        thin : int, optional
            Keep one draw in this many, to save memory on a large data set.
        """
        _check_count("thin", thin)
        return to_arviz(self._checked(), thin)

    @shielded()
    def describe(self, latex: bool = False) -> str:
        """A paragraph for the methods section of a paper.

        It states the model, the priors in the data's units, the sampler, its diagnostics
        and what to cite. The default priors depend on the data, so a reader could not
        otherwise repeat the fit. With several outputs or with groups, it describes the
        whole fit. :doc:`/references` has each citation in full.

        Parameters
        ----------
        latex : bool, optional
            Typeset it for LaTeX. It needs no package.
        """
        return describe(self._checked(), latex)

    @shielded()
    def __repr__(self) -> str:
        return as_text(self._record, self._changed())

    @shielded()
    def _repr_html_(self) -> str:
        return as_html(self._record, self._changed())


def _check_count(name: str, value: Any) -> None:
    if value is not None and (not isinstance(value, int | np.integer) or value < 1):
        raise ValueError(f"{name} must be a positive integer, not {value!r}.")


def record_of(fitted: Any, name: str = "fitted") -> Record:
    """The record behind a fitted model."""
    posterior = getattr(fitted, "posterior", None)
    if not isinstance(posterior, Posterior):
        raise TypeError(
            f"{name} must be a model fitted by TcupFitter or NcupFitter, but this "
            f"{type(fitted).__name__} has no posterior."
        )
    return posterior._checked()


def records_of(fitted: Any, name: str = "fitted") -> list[Record]:
    """Those behind the list from a fit of several outputs, or behind one model."""
    if not isinstance(fitted, list | tuple):
        return [record_of(fitted, name)]
    records = [record_of(own, f"{name}[{number}]") for number, own in enumerate(fitted)]
    check_one_fit(records, name)
    return records
