"""See `Posterior.describe`."""

from collections.abc import Iterator

from ..._record.groups import GroupRecord
from ..._record.multivariate import OutputRecord
from ..._record.record import Record
from . import model
from .markup import Latex, Plain, counted, listed
from .priors import priors

_SAMPLERS = {
    "nuts": "the No-U-Turn Sampler (Hoffman & Gelman 2014)",
    "emcee": "the ensemble sampler emcee (Foreman-Mackey et al. 2013)",
    "metropolis": (
        "an approximate independence Metropolis-Hastings sampler, in which a density "
        "fitted to the posterior decided most acceptances"
    ),
}


def describe(record: Record, latex: bool) -> str:
    """Of the whole fit, even if the record is of one group or one output."""
    markup = Latex() if latex else Plain()
    record = record.whole if isinstance(record, GroupRecord) else record
    outputs = record.whole.outputs if isinstance(record, OutputRecord) else (record,)
    first, text = outputs[0], markup.text
    sentences = [
        *map(text, _opening(outputs)),
        *map(text, model.additions(outputs)),
        *map(text, model.scatter(outputs)),
        *map(text, model.measurements([own.observations for own in outputs])),
        *map(text, model.groups(first.observations)),
        *model.population(first, markup),
    ]
    for own in outputs:
        label = own.observations.labels[-1]
        for number, sentence in enumerate(priors(own, markup)):
            if len(outputs) > 1 and number == 0:
                sentence = text(f"For {label}, ") + sentence[0].lower() + sentence[1:]
            sentences.append(sentence)
    return " ".join([*sentences, *map(text, _sampling(first))])


def _opening(outputs: tuple[Record, ...]) -> Iterator[str]:
    first = outputs[0]
    info, method = first.info, first.scatter.label
    yield (
        f"We fitted {listed(map(model.relation, outputs))}, for "
        f"{counted(info['n_points'], 'object')}."
    )
    if dropped := info["n_dropped"]:
        yield f"That leaves out {counted(dropped, 'masked or missing row')}."
    yield (
        f"We used {method}, the Bayesian hierarchical regression of Martin & Mortlock "
        f"(2025, arXiv:2411.02380), as implemented in astropy-tcup {first.version} with "
        "Astropy (Astropy Collaboration 2022) and NumPyro (Phan, Pradhan & Jankowiak 2019)."
    )
    if len(outputs) > 1:
        yield (
            "The outputs were fitted together, with a uniform (LKJ) prior on the "
            "correlation matrix of their scatters (Lewandowski, Kurowicka & Joe 2009)."
        )


def _sampling(record: Record) -> Iterator[str]:
    info, (chains, draws) = record.info, record.shape
    yield (
        f"We drew {counted(chains, 'chain')} of {counted(draws, 'sample')} with "
        f"{_SAMPLERS[info['sampler']]}, from the seed {info['seed']}."
    )
    rhat = max(info["rhat"].values())
    size = min(*info["ess_bulk"].values(), *info["ess_tail"].values())
    diverged = counted(info["divergences"], "divergent transition")
    yield (
        f"The largest R-hat was {rhat:.3f} and the smallest effective sample size was "
        f"{size:,.0f} (Vehtari et al. 2021)"
        + (f", with {diverged}." if info["sampler"] == "nuts" else ".")
    )
    if not info["converged"]:
        yield "[The chains did NOT converge, so these results should not be quoted.]"
