"""A new part of the model: each output is too high by some multiple of its error bar."""

from dataclasses import dataclass
from typing import Any, Self

import numpyro
import numpyro.distributions as dist

from astropy_tcup import TcupFitter
from astropy_tcup._model.data import Data, Scaling
from astropy_tcup._model.likelihood import Ingredients
from astropy_tcup._model.part import Declaration, Part, Values
from astropy_tcup._model.trees import per_object


@dataclass(frozen=True)
class FluxBoosting(Part):
    kind = "flux boosting"  # its name in a saved file
    errors: Any = per_object()

    @classmethod
    def of(cls, data: Data) -> Self:
        return cls(data.errors[-1])

    def declarations(self) -> tuple[Declaration, ...]:
        return (Declaration("boost", symbol=r"$\beta$"),)

    def sample(self, values: Values, scaling: Scaling) -> Values:
        return {"boost": numpyro.sample("boost", dist.Normal(0, 2))}

    def fill(
        self, ingredients: Ingredients, values: Values, scaling: Scaling
    ) -> Ingredients:
        return ingredients.plus(bias=values["boost"] * self.errors)


class BoostedFitter(TcupFitter):
    _extensions = ("flux boosting",)
