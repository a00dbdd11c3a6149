"""The sentences that state a fit's relation, scatter, measurements and population."""

from collections.abc import Iterator, Sequence

import numpy as np
from astropy.modeling import CompoundModel, Model

from ..._inputs.data.observations import Observations
from ..._inputs.model.knots import is_broken_line
from ..._inputs.settings import is_auto, is_sampled, is_xdgmm
from ..._model.population.conditional import ConditionalPopulation
from ..._record.record import Record
from .markup import Plain, counted, listed
from .priors import distribution

_SHAPES = {"Linear1D": "a straight line", "Planar2D": "a plane", "Hyperplane": "a plane"}

_ADDITIONS = {
    "input_errors": "error bars that were worked out from the measured inputs",
    "output_errors": "error bars that were worked out from the measured output",
    "varying_scatter": "a scatter that varies",
    "background": "a background",
    "group_means": "offsets that follow the groups' mean inputs",
    "pooled_slopes": "slopes that differ between the groups",
    "group_inputs": "inputs that were measured once for each group",
}


def relation(record: Record) -> str:
    """As in "y against x with a straight line"."""
    model, (*inputs, output) = record.model, record.observations.labels
    shape = _SHAPES.get(type(model).__name__, f"the model {_formula(model)}")
    if is_broken_line(model):
        shape = f"a continuous broken line of {counted(model.n_knots, 'knot')}"
    return f"{output} against {listed(inputs)} with {shape}"


def _formula(model: Model, inner: bool = False) -> str:
    if not isinstance(model, CompoundModel):
        return type(model).__name__ + _series(model)
    if not isinstance(model.right, Model):  # it fixes some inputs
        return _formula(model.left, inner)
    own = f"{_formula(model.left, True)} {model.op} {_formula(model.right, True)}"
    return f"({own})" if inner else own


def _series(model: Model) -> str:
    """A polynomial's coefficients mean nothing without its degree and its domain."""
    if getattr(model, "degree", None) is None:
        return ""
    domain, window = (getattr(model, name, None) for name in ("domain", "window"))
    if domain is None or window is None or tuple(domain) == tuple(window):
        return f" of degree {model.degree}"
    ends = [f"{low:.10g} to {high:.10g}" for low, high in (domain, window)]
    return f" of degree {model.degree} (with {ends[0]} mapped onto {ends[1]})"


def scatter(outputs: Sequence[Record]) -> Iterator[str]:
    """The intrinsic scatter, and any background."""
    record, settings = outputs[0], outputs[0].settings
    if not any(own.draws["sigma_68"].any() for own in outputs):
        yield "We allowed no intrinsic scatter."
    elif record.scatter.heavy_tailed:
        yield (
            "The intrinsic scatter follows Student's t distribution with nu degrees of "
            "freedom, and sigma_68 is the half-width that holds 68.27 % of it."
        )
    else:
        yield "The intrinsic scatter is normal, with the standard deviation sigma_68."
    if fans := [own for own in outputs if own.settings["scatter"] == "varying"]:
        labels = listed(own.observations.labels[-1] for own in fans)
        width = f"the width for {labels}" if len(fans) < len(outputs) else "that width"
        yield f"The log of {width} is linear in the true inputs, about their medians."
    elif settings["scatter"] == "segments":
        yield "Each segment has its own width."
    elif settings["scatter"] == "orthogonal":
        yield (
            "It acts at right angles to the relation, where its width is sigma_orthogonal "
            "(Robotham & Obreschkow 2015)."
        )
        if is_auto(settings["x_prior"]):
            yield "Along the relation, the objects have a Gaussian population."
    if settings["background"]:
        yield (
            "A fraction of the objects come instead from a Gaussian background (Hogg, Bovy "
            "& Lang 2010)."
        )


def measurements(outputs: Sequence[Observations]) -> Iterator[str]:
    """The errors, the limits and the selection. Each input is counted once."""
    kinds: dict[str, list[str]] = {}
    limits, cuts = [], []
    for own in outputs:
        for axis in range(len(own.labels)) if own is outputs[0] else (-1,):
            data, label = own.without_missing().data, own.labels[axis]
            kinds.setdefault(_kind_of_error(own, axis), []).append(label)
            for side, name in ((1, "upper limit"), (-1, "lower limit")):
                if count := int(np.sum(data.limits[axis] == side)):
                    limits.append(f"{counted(count, name)} on {label}")
            if data.cuts is not None and data.cuts.made[axis].any():
                cuts.append(label)
    errors = (f"{kind} for {listed(labels)}" for kind, labels in kinds.items())
    yield f"We took {listed(errors)}."
    if limits:
        yield f"We treated {listed(limits)} as censored data."
    if cuts:
        yield (
            f"The sample was selected on the measured {listed(cuts)}, so each likelihood "
            "was divided by the chance of selection (Kelly 2007)."
        )
    if (weights := outputs[0].data.weights) is not None:
        yield (
            "Each log likelihood was multiplied by a sampling weight, for an effective "
            f"sample size of {weights.sum():,.0f}, and the posterior was rescaled to the "
            "sandwich covariance (Williams & Savitsky 2021)."
        )


def _kind_of_error(own: Observations, axis: int) -> str:
    data, is_output = own.data, axis % len(own.labels) == len(own.labels) - 1
    if is_output and own.error_function is not None:
        return "normal errors that are a function of the relation's value"
    if is_output and own.shared is not None and own.groups is None:
        return "normal errors with a covariance between objects"
    if data.sampled[axis]:
        return "posterior samples"
    if data.log_scales[axis].any():
        return "errors that are normal in the flux"
    if (data.minus[axis] != data.plus[axis]).any():
        return "split normal errors"
    if not data.plus[axis].any():
        return "exact values"
    others = 0 if data.correlation is None else np.delete(data.correlation[axis], axis, 0)
    return "correlated normal errors" if np.any(others) else "normal errors"


def _addition(record: Record, name: str) -> str:
    errors = record.observations.data.errors[-1]
    if name == "output_errors" and not np.ptp(errors):  # so they follow nothing
        return f"the rounding of the output to steps of {np.sqrt(12) * errors[0]:.3g}"
    return _ADDITIONS[name]


def additions(outputs: Sequence[Record]) -> Iterator[str]:
    """What the data called for."""
    names = dict.fromkeys(_addition(own, a) for own in outputs for a in own.info["added"])
    if names:
        found = listed(names)
        yield f"Tests of the data before the fit led us to allow for {found}."


def groups(observations: Observations) -> Iterator[str]:
    """How any groups differ."""
    if (own := observations.groups) is None:
        return
    yield f"The objects fall into {counted(len(own.labels), 'group')}."
    if own.has_offsets:
        width = "the standard deviation sigma_group"
        width = width if own.errors is None else "a known standard deviation"
        yield f"Each has a normal offset in {observations.labels[-1]}, with {width}."
    if own.vary:
        yield f"Each has its own, independent {listed(own.vary)}."
    if own.pool:
        yield (
            f"In a hierarchical model, each group's {listed(own.pool)} came from a common "
            "normal distribution, whose mean has the prior below."
            + " For sigma_68 that distribution is log-normal."
            * ("sigma_68" in own.pool)
        )
    if own.trend is not None:
        yield (
            "The groups' heights may also follow their mean inputs, so that the relation "
            "is the one within groups (Mundlak 1978)."
        )
    if own.inputs:
        inputs = listed(observations.labels[axis] for axis in own.inputs)
        yield (
            f"Each has one true {inputs}, from a Gaussian population that we sampled along "
            "with the relation."
        )


def population(record: Record, markup: Plain) -> Iterator[str]:
    """That of the true inputs, if the fit has one."""
    if record.population is None:
        return
    x_prior, count = record.settings["x_prior"], record.info["n_components"]
    mixture = "one Gaussian" if count == 1 else f"a mixture of {count} Gaussians"
    if is_xdgmm(x_prior) or str(x_prior).startswith("XDGMM"):
        source = f"{mixture}, from an extreme deconvolution (Bovy, Hogg & Roweis 2011)"
    elif x_prior not in ("auto", "xd", "joint", "conditional"):
        yield f"The true inputs had the known distribution {distribution(x_prior, markup)}."
        return
    elif is_sampled(x_prior) or record.settings["background"]:
        source = f"{mixture}, which we sampled along with the relation (Kelly 2007)"
    else:
        source = (
            f"{mixture}, which we fitted by extreme deconvolution (Bovy, Hogg & Roweis "
            "2011) and then held fixed"
        )
    yield markup.text(f"The population of true inputs was {source}.")
    if is_auto(x_prior) and count > 1:
        yield "The Gaussians' weights were held at those of an extreme deconvolution."
    trend = record.regression.parts.find(ConditionalPopulation)
    if trend and trend.strengths.any():
        yield "Its mean and width depend on the size of each object's error bars."
    if record.by_group is not None:
        yield "Its mean and width differ between the groups."
