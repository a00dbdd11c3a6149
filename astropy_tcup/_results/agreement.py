"""Check that the model that a fit returns computes what the sampler computed."""

import numpy as np
from astropy import units as u
from astropy.modeling import Model
from astropy.modeling.fitting import ModelsError

from .._inputs.data.observations import Observations
from .._model.arrays import Array
from .._model.relation import Linear
from .._record.record import Record


def check_agreement(fitted: Model, record: Record, observations: Observations) -> None:
    """Call the model as its user will, on the inputs as they were given."""
    values = np.array(fitted.parameters)
    sampled, allowed = _sampled(record, values)
    output = observations.units[-1]
    fault = f"The fitted {type(fitted).__name__} is not the model that was sampled"
    try:
        called = _called(fitted, observations)
    except (u.UnitsError, TypeError) as error:
        given = (getattr(x, "unit", None) or "no unit" for x in observations.given_inputs)
        raise u.UnitsError(
            f"{fault}: it does not take '{', '.join(map(str, given))}' to "
            f"'{output or 'no unit'}'. Convert the data to the model's units. ({error})"
        ) from error
    # Only noisy inputs can lie where the model is undefined.
    wrong = ~(np.abs(called - sampled) <= allowed) & ~np.isnan(sampled)
    if wrong.any():
        row = wrong.argmax()
        unit = "" if output is None else f" {output}"
        raise ModelsError(
            f"{fault}: in row {np.flatnonzero(observations.used)[row]} it gives "
            f"{called[row]:.8g}{unit}, and the sampler had {sampled[row]:.8g}{unit}. "
            f"Check the part that {_suspects(fitted, record, observations)} plays in it. "
            "A model's value must depend on its inputs and parameters alone."
        )


def _called(model: Model, observations: Observations) -> Array:
    needed = np.isnan(observations.factors).any()
    keywords = {"equivalencies": observations.equivalencies} if needed else {}
    with np.errstate(all="ignore"):
        inputs = (given.copy() for given in observations.given_inputs)
        result = u.Quantity(model(*inputs, **keywords), subok=True)
    return np.asarray(result.to_value(observations.units[-1] or u.one))


def _sampled(record: Record, values: Array) -> tuple[Array, Array]:
    """The relation at the data, and how much of a difference rounding could make."""
    relation, scaling = record.template.relation, record.template.scaling
    centre, spread = scaling.centre[-1], scaling.spread[-1]
    scaled = relation.at_data(values[None])[0]
    terms = np.abs(scaled) + abs(centre) / spread
    if isinstance(relation, Linear):
        sizes = np.abs(relation.matrix) @ np.abs(values) + np.abs(relation.base)
        terms = terms + sizes @ np.abs(relation.features)
    allowed = 1e-6 * (1 + np.abs(scaled)) + 1e-11 * terms
    return scaled * spread + centre, allowed * spread


def _suspects(fitted: Model, record: Record, observations: Observations) -> str:
    """The parameters that move the model otherwise than they moved the relation."""
    values, twin, names = np.array(fitted.parameters), fitted.copy(), []
    sampled, allowed = _sampled(record, values)
    gap = _called(fitted, observations) - sampled
    for index, name in enumerate(fitted.param_names):
        moved = values.copy()
        moved[index] += record.parameters[:, index].std()
        twin.parameters = moved
        change = _called(twin, observations) - _sampled(record, moved)[0] - gap
        if (np.abs(change) > allowed).any():
            names.append(name)

    def described(name: str) -> str:
        unit = getattr(fitted, name).unit
        return name if unit is None else f"{name} (in '{unit}')"

    return " or ".join(map(described, names or fitted.param_names))
