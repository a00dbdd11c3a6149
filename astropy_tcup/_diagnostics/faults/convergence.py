"""The draws may not represent the whole posterior."""

from ..._inference.sampler import MAX_RHAT, MIN_ESS
from ...exceptions import ConvergenceWarning
from ..finding import Finding, Fit, listed


def other_feature(fit: Fit) -> Finding | None:
    """The search found a better fit of a curve than the one that the guess points to."""
    rough = fit.run.setup.relation
    if rough.passed_over is None:
        return None
    return Finding(
        "This fit is of the feature that the starting guess points to. Another one fits "
        f"the data better ({listed(rough.variables.named(rough.passed_over))}), and is "
        "counted as scatter here. Add it to the model, or mask it.",
        ConvergenceWarning,
    )


def exact_alias(fit: Fit) -> Finding | None:
    """The bounds of a frequency hold several that the data cannot tell apart."""
    rough = fit.run.setup.relation
    if rough.alias is None:
        return None
    lowest, other = (listed(rough.variables.named(a)) for a in (rough.fits[0], rough.alias))
    return Finding(
        f"The inputs are evenly spaced, so aliases fit equally well. This is the lowest "
        f"({lowest}), but the bounds allow another ({other}). Narrow them to choose one.",
        ConvergenceWarning,
    )


def rival_modes(fit: Fit) -> Finding | None:
    """There are several modes, and no chain has visited them all."""
    if not (rivals := fit.run.rivals):
        return None
    return Finding(
        f"The posterior has {len(rivals)} separate modes: the data support competing "
        f"relations ({'; or '.join(map(listed, rivals))}). The chains do not move between "
        "them, so the medians and intervals are not reliable. Fit each population apart, "
        "or choose one with bounds or a prior.",
        ConvergenceWarning,
    )


def poor_mixing(fit: Fit) -> Finding | None:
    """R-hat, an effective sample size or a divergence falls short."""
    info, symptoms = fit.record.info, []
    if info["converged"]:
        return None
    worst = max(info["rhat"], key=info["rhat"].get)
    if info["rhat"][worst] >= MAX_RHAT:
        symptoms.append(
            f"R-hat is {info['rhat'][worst]:.3f} for {worst} (limit {MAX_RHAT})"
        )
    ess, worst = min(
        (v, k) for kind in ("ess_bulk", "ess_tail") for k, v in info[kind].items()
    )
    if ess < MIN_ESS:
        symptoms.append(
            f"the effective sample size is {ess:.0f} for {worst} (needs {MIN_ESS})"
        )
    advice = f"Try draws={max(1000, 2 * fit.record.settings['draws'])} and a longer warmup."
    if info["divergences"]:
        symptoms.append(f"{info['divergences']} draws diverged")
        advice += (
            " If divergences remain, give sigma_prior or fix nu, or use sampler='emcee'."
        )
    elif info["sampler"] == "emcee":
        advice += " Check the starting guess, and bound or fix poorly measured parameters."
    return Finding(
        f"The fit has not converged: {'; '.join(symptoms)}. {advice}", ConvergenceWarning
    )
