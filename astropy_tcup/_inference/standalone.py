"""A fit's NumPyro model, for use with NumPyro's own samplers and guides."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import numpyro

from .._model.arrays import AnyArray
from .._model.model import model
from .._model.part import Values
from .._model.relation import Curve
from .._model.relation.prior import COEFFICIENTS, VARIABLES
from .setup import Setup
from .tracing import Tracing


def require_x64(subject: str) -> None:
    """A fit turns on double precision for itself, but these run in the user's own code."""
    if jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        raise RuntimeError(
            f"{subject} needs JAX's 64-bit mode. Call numpyro.enable_x64() first, at the "
            "start of your script."
        )


def standalone_model(setup: Setup) -> Callable[[], None]:
    """The model as a function of no arguments. A curve may raise `UntraceableError`."""
    if isinstance(setup.regression.relation, Curve):
        setup = Tracing(setup).setup
    (regression, objects), relation = setup.observed, setup.relation_prior()
    parts, fixed_and_tied = regression.parts, _fixed_and_tied(setup)

    def fitted_model() -> None:
        require_x64("This model")
        with numpyro.handlers.block(hide=[VARIABLES]):  # only our own samplers need it
            values = model(parts, relation, objects)
        # A fit works these out after sampling. Here, all that it reports has a site.
        for name, value in fixed_and_tied(values).items():
            numpyro.deterministic(name, value)
        for part in parts.all:
            for declaration in part.declarations():
                if declaration.derived_from is not None:
                    numpyro.deterministic(
                        declaration.name, part.derive(declaration.name, values)
                    )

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
