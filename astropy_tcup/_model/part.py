"""What a part of the model is.

The paper's model has three parts: the population of true inputs, the relation and the
scatter. Each option adds another. A part does two things:

1. It samples its own parameters from their priors, in the data's units.
2. It fills in some of the likelihood's `Ingredients`, in scaled units.

The samplers, the summaries, the plots and the files know a part only through `Part`.
docs/contributing.rst has a worked example.
"""

from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self, TypeAlias

from .arrays import AnyArray, Array
from .data import Data, Scaling
from .stated_prior import StatedPrior
from .trees import Tree

if TYPE_CHECKING:
    from .likelihood import Ingredients


#: Parameters by name, in the data's units: one draw, or with a leading axis, many.
Values: TypeAlias = dict[str, AnyArray]
#: Each part that has a ``kind``, by that name. A saved file names its parts in this way.
KINDS: dict[str, Any] = {}


def without_prefix(values: Values, prefix: str) -> Values:
    """The values, and those whose names have this prefix under the rest of their names."""
    own = (name for name in values if name.startswith(prefix))
    return values | {name.removeprefix(prefix): values[name] for name in own}


class Declaration(NamedTuple):
    """One number that the posterior reports."""

    name: str
    symbol: str | None = None  # in LaTeX
    output_power: int = 0  # its unit is the output's to this power
    derived_from: str | None = None  # the parameter that it rises or falls with
    per_input: int | None = None  # its unit is also divided by this input's
    all_axes: bool = False  # it has that unit only if the axes share it
    difference_of: str | None = None  # or its unit is that of a change in this parameter


class Members(NamedTuple):
    """In a fit with a background, a first guess at which objects follow the relation."""

    rows: Array  # (N,), true for a member
    population: Any  # of the members' true inputs
    outliers: Any  # the Gaussian of the other objects


class RoughGroups(NamedTuple):
    """A quick estimate of each group's own values. Arrays have a row for every parameter.

    An effect is a combination of parameters that moves the scaled relation by 1, in rms.
    Those that differ between the groups have one each.
    """

    parameters: Any  # the model's `Parameters`, with the groups' means as their values
    values: Array  # (P, G)
    errors: Array  # (P, G)
    whitening: Array  # (P, P), from the effects to a change in the parameters
    effects: Array  # (P, G), from the means
    effect_errors: Array  # (P, G)
    prior_widths: Array  # (P,), of a wide prior on any one group's values
    scatter: Array  # (2, G): as `RoughFit.scatter` and `RoughFit.error`
    level: Array  # (P,), the effects that come nearest to raising the whole relation by 1


class RoughFit(NamedTuple):
    """A quick estimate, in scaled units. It sizes the priors and starts the sampler."""

    variables: Array  # (D,), of the relation
    scatter: float
    error: float  # the typical error of a residual; never zero
    distance: Array  # (N,), of each object from the relation
    data: Data
    scaling: Scaling
    wide: bool  # whether to use the wide priors, and not the paper's
    prior_scale: float  # the scale of the wide priors, along the output
    members: Members | None = None
    offsets: Array | None = None  # that objects share
    groups: RoughGroups | None = None
    segments: Array | None = None  # for each of a broken line's: scatter, error and count


class Part(Tree):
    """A subclass is a frozen dataclass, and overrides whichever methods it needs."""

    kind: ClassVar[str]

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "kind" in vars(cls):
            KINDS[cls.kind] = cls

    @classmethod
    def of(cls, data: Data) -> Self:
        """The part for these scaled data."""
        return cls()

    def declarations(self) -> tuple[Declaration, ...]:
        """What it adds to summaries, tables, ArviZ and the plots."""
        return ()

    def with_priors(self, rough: RoughFit) -> "Part":
        """A copy that is ready to `sample`, if its priors depend on a rough fit."""
        return self

    def sample(self, values: Values, scaling: Scaling) -> Values:
        """Draw its parameters with NumPyro, given those of the parts before it.

        All that it returns is kept with the posterior.
        """
        return {}

    def stated_priors(self, scaling: Scaling) -> list[StatedPrior]:
        """The default priors of `sample`, for the methods section of a paper."""
        return []

    def start(self, rough: RoughFit) -> Values:
        """Values of its sites from which to look for a mode. Any may be left out."""
        return {}

    def fill(
        self, ingredients: "Ingredients", values: Values, scaling: Scaling
    ) -> "Ingredients":
        """The ingredients, with its own added for these values of its parameters."""
        return ingredients

    def derive(self, name: str, values: Values) -> AnyArray:
        """A quantity that is declared as derived."""
        raise KeyError(name)
