"""A fit's NumPyro model, for use with NumPyro's own samplers and guides."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro

from .._model.arrays import AnyArray
from .._model.model import model
from .._model.multivariate.model import multivariate_model, of_output, with_prefix
from .._model.part import Values
from .._model.regression import Regression
from .._model.relation.prior import COEFFICIENTS, VARIABLES
from .._model.sites import with_factors
from .multivariate import MultivariateSetup
from .setup import Setup
from .tracing import trace_curves


def require_x64(subject: str) -> None:
    """A fit turns on double precision for itself, but these run in the user's own code."""
    if jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        raise RuntimeError(
            f"{subject} needs JAX's 64-bit mode. Call numpyro.enable_x64() first, at the "
            "start of your script."
        )


def standalone_model(setup: Setup | MultivariateSetup) -> Callable[[], None]:
    """The model as a function of no arguments. A curve may raise `UntraceableError`."""
    setup = trace_curves(setup)[0]
    regression, objects = setup.observed
    relations = [own.relation_prior() for own in setup.outputs]
    fixed_and_tied = list(map(_fixed_and_tied, setup.outputs))

    def run(objects: Any = None) -> Values:
        if isinstance(regression, Regression):
            return model(regression.parts, relations[0], objects)
        return multivariate_model(regression.parts, relations, objects)

    seeded = with_factors(run)

    def fitted_model() -> None:
        require_x64("This model")
        # Only our own samplers need the variables.
        hidden = numpyro.handlers.block(
            hide_fn=lambda site: (site.get("name") or "").endswith(VARIABLES)
        )
        with seeded(), hidden:
            values = run(objects)

        # A fit works these out after sampling. Here, all that it reports has a site.
        if isinstance(regression, Regression):
            derived = fixed_and_tied[0](values)
        else:
            each = (
                with_prefix(own(of_output(values, number)), number)
                for number, own in enumerate(fixed_and_tied)
            )
            derived = {name: value for own in each for name, value in own.items()}
        for part in setup.outputs[0].regression.parts.all:
            names = (one.name for one in part.declarations() if one.derived_from)
            derived |= {name: part.derive(name, values) for name in names}
        for name, value in derived.items():
            numpyro.deterministic(name, value)

    return fitted_model


def _fixed_and_tied(setup: Setup) -> Callable[[Values], Values]:
    variables, formula = setup.relation.variables, setup.formula
    names = variables.parameters.names
    # A relation that is linear has ties that are linear too.
    start = setup.fits[0].variables
    probes = np.array(
        [*variables.named(start + np.eye(len(start) + 1, len(start))).values()]
    )

    def parameters(values: Values) -> list[AnyArray]:
        if formula is None:
            slopes = probes[:, :-1] - probes[:, -1:]
            return list(probes[:, -1] + jnp.dot(slopes, values[VARIABLES] - start))
        return formula.with_ties(list(values[COEFFICIENTS]))

    return lambda values: {
        name: value
        for name, value in zip(names, parameters(values), strict=True)
        if name not in (*variables.names, *variables.parameters.varied)
    }
