"""A fit as a tree of plain values and arrays. docs/files.rst describes the format.

Saved files must open in every later release. To change the tree, raise
FORMAT_VERSION, and have `decode` bring older trees up to date.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from astropy import units as u
from astropy.modeling import CompoundModel, Model, models

from ..._inference.metropolis import APPROXIMATE_LP
from ..._inputs.data.observations import Observations
from ..._inputs.model.adapter import adapter_of, native_copy, submodels
from ..._inputs.model.astropy_internals import (
    black_body_unit,
    set_black_body_unit,
    set_parameter,
)
from ..._inputs.model.recipes import decode_prior, encode_prior
from ..._inputs.model.template import Template
from ..._model.data import Covariance, Cuts, Data, Groups, SampleShapes
from ..._model.error_function import ErrorFunction
from ..._model.part import KINDS, Values
from ..._model.population.by_group import GroupPopulations
from ..._model.population.gaussians import Mixture
from ..._model.population.joint import mixture_in, mixture_values
from ..._model.population.tabulated import Tabulated
from ..._model.stated_prior import StatedPrior
from ..._record.groups import GroupRecord, group_record
from ..._record.multivariate import MultivariateRecord, OutputRecord
from ..._record.record import Record
from ...models import Hyperplane
from ..fitted import fitted_model
from .units import (
    adapt_as_version_1,
    decode_adapter,
    decode_unit,
    encode_adapter,
    encode_unit,
)

FORMAT_VERSION = 12


def encode(fitted: Any, records: list[Record]) -> dict[str, Any]:
    """The tree for a fitted model or a list of them. A part of a fit holds the whole."""
    first, is_list = records[0], isinstance(fitted, list | tuple)
    if not isinstance(first, OutputRecord):
        return _encode(fitted[0] if is_list else fitted, first) | {"list": is_list}
    whole = first.whole
    if not is_list:
        fitted = [
            fitted if number == first.number else fitted_model(own)
            for number, own in enumerate(whole.outputs)
        ]
    rest = {
        "error_correlation": whole.error_correlation,
        "correlations": whole.correlations,
    }
    return dict(_plain(rest)) | {
        "outputs": list(map(_encode, fitted, whole.outputs)),
        "output": None if is_list else first.number,
    }


def decode(tree: dict[str, Any]) -> Any:
    """The fitted model in a tree, or the list of them."""
    if "outputs" not in tree:  # which came with version 9, as did "list"
        fitted = _as_saved(_decode(tree), tree)
        return [fitted] if tree.get("list") else fitted
    common = {key: tree[key] for key in ("format_version", "versions")}
    trees = [own | common for own in tree["outputs"]]
    whole = MultivariateRecord(
        tuple(map(_decode, trees)), tree["error_correlation"], tree["correlations"]
    )
    models = [_as_saved(whole.output(number), own) for number, own in enumerate(trees)]
    return models if tree["output"] is None else models[tree["output"]]


def _encode(fitted: Model, record: Record) -> dict[str, Any]:
    group = None
    if isinstance(record, GroupRecord):
        group, record = record.group, record.whole
    model, observations, by_group = record.model, record.observations, record.by_group
    if tied := [name for name in model.param_names if model.tied[name]]:
        raise ValueError(
            f"ASDF cannot hold this model: {', '.join(tied)} is tied by a Python "
            "function. Write posterior.to_table() instead."
        )
    structure: Any = native_copy(model)
    for part in submodels(structure):
        for name in () if isinstance(part, CompoundModel) else part.param_names:
            # asdf-astropy refuses some units, so they are kept among the parameters.
            if getattr(getattr(type(part), name, None), "unit", None) is None:
                set_parameter(part, name, getattr(part, name).value, None)
    if type(model) is Hyperplane:
        structure = {"hyperplane": model.n_inputs}
    tree = {
        "model": structure,
        "submodels": [_encode_submodel(part) for part in submodels(model)],
        "name": fitted.name,
        "meta": fitted.meta,
        "parameters": [_encode_parameter(fitted, model, n) for n in model.param_names],
        "data": {
            "names": observations.names,
            "units": [encode_unit(unit) for unit in observations.units],
            "labels": observations.labels,
            "used": observations.used,
            "factors": observations.factors,
            **vars(observations.data),
            "cuts": observations.data.cuts and observations.data.cuts._asdict(),
            "samples": observations.data.samples and observations.data.samples._asdict(),
            "shared": observations.shared and observations.shared._asdict(),
            "error_function": _encode_function(observations.error_function),
            "measured": observations.measured,
        },
        "settings": {
            name: _encode_setting(value) for name, value in record.settings.items()
        },
        "population": record.population and record.population._asdict(),
        "group_populations": by_group and {"shifts": by_group[0], "factors": by_group[1]},
        "group": group,
        "slices": record.slices,
        **_encode_draws(record),
        "sample_stats": record.stats,
        "fit_info": record.info,
        "priors": record.priors and list(map(_encode_stated, record.priors)),
        "fitted_with": record.version,
    }
    return dict(_plain(tree))


def _decode(tree: dict[str, Any]) -> Record:
    stored, model = tree["data"], tree["model"]
    arrays = [stored[k] for k in ("values", "minus", "plus", "correlation", "limit")]
    # Versions before 4 have none of these.
    arrays += [stored.get("input_limit"), stored.get("log_scale")]
    arrays.append(Cuts(**stored["cuts"]) if stored.get("cuts") else None)
    # And those before 9 have neither of these.
    arrays.append(SampleShapes(**stored["samples"]) if stored.get("samples") else None)
    arrays += [stored.get("weights"), stored.get("error_slopes")]  # the second, from 12
    observations = Observations(
        Data(*arrays),
        tuple(stored["names"]),
        tuple(map(decode_unit, stored["units"])),
        stored["used"],
        stored["factors"],
        tuple(stored.get("labels", stored["names"])),
        _decode_shared(stored.get("shared")),  # from version 5
        _decode_function(stored.get("error_function")),  # from version 7
        stored.get("measured"),  # from version 9
    )
    if isinstance(model, dict):
        model = Hyperplane(model["hyperplane"])
    for entry in tree["parameters"]:
        set_parameter(model, entry["name"], entry["start"], decode_unit(entry["unit"]))
        parameter = getattr(model, entry["name"])
        parameter.fixed, parameter.bounds = entry["fixed"], tuple(entry["bounds"])
        parameter.prior = decode_prior(entry["prior"])
    model.name = tree["name"]
    model.meta.update(tree["meta"])
    if tree["format_version"] == 1:
        adapt_as_version_1(model, observations)
    else:
        for part, entry in zip(submodels(model), tree["submodels"], strict=True):
            _decode_submodel(part, entry)

    if (population := tree["population"]) is not None:
        population = (Tabulated if "grid" in population else Mixture)(**population)
    settings = {name: _decode_setting(value) for name, value in tree["settings"].items()}
    info = dict(tree["fit_info"])
    info["added"] = tuple(info.get("added", ()))  # from version 12
    if tree["format_version"] < 3:
        settings |= {"priors": "paper", "sigma_68": None}
        settings |= {"scatter": "constant", "background": False}
        info |= {"priors": "paper", "sampler_reason": "it was not recorded"}
    stats = dict(tree["sample_stats"])
    if tree["format_version"] < 6 and info["sampler"] == "metropolis":
        stats[APPROXIMATE_LP] = stats.pop("lp")
    by_group = tree.get("group_populations")  # from version 8
    priors = tree.get("priors")  # from version 11, as is "fitted_with"
    record = Record(
        Template(model, observations),
        settings,
        _decode_kinds(tree),
        population,
        tree["slices"],
        _decode_draws(tree, model.param_names),
        stats,
        info,
        by_group and GroupPopulations(**by_group),
        None if priors is None else tuple(map(_decode_stated, priors)),
        tree.get("fitted_with") or tree["versions"]["astropy-tcup"],
    )
    return record if (group := tree.get("group")) is None else group_record(record, group)


def _as_saved(record: Record, tree: dict[str, Any]) -> Model:
    fitted = fitted_model(record)
    for entry in tree["parameters"]:
        getattr(fitted, entry["name"]).value = entry["value"]
    return fitted


def _encode_stated(prior: StatedPrior) -> dict[str, Any]:
    """YAML would sort the keys of a dict, so those go as pairs."""
    pairs = {
        "arguments": [*prior.arguments.items()],
        "terms": [*(prior.terms or {}).items()],
    }
    return prior._asdict() | pairs


def _decode_stated(entry: dict[str, Any]) -> StatedPrior:
    own: dict[str, Any] = {key: dict(entry[key]) for key in ("arguments", "terms")}
    return StatedPrior(**entry | own)


def _decode_shared(entry: dict[str, Any] | None) -> Groups | Covariance | None:
    if entry is None:
        return None
    if "labels" not in entry:
        return Covariance(**entry)
    own: dict[str, Any] = {k: tuple(entry.get(k, ())) for k in ("vary", "pool", "inputs")}
    return Groups(**entry | own)  # which has those three from version 8


def _encode_function(function: ErrorFunction | None) -> dict[str, Any] | None:
    names = "table", "grid", "least"
    return None if function is None else {name: getattr(function, name) for name in names}


def _decode_function(entry: dict[str, Any] | None) -> ErrorFunction | None:
    return None if entry is None else ErrorFunction(**entry)


def _encode_setting(value: Any) -> Any:
    if isinstance(value, u.Quantity):
        return {"value": float(value.value), "unit": encode_unit(value.unit)}
    return encode_prior(value)


def _decode_setting(entry: Any) -> Any:
    if isinstance(entry, dict) and "unit" in entry:
        return entry["value"] * decode_unit(entry["unit"])
    return decode_prior(entry)


def _encode_draws(record: Record) -> dict[str, Any]:
    """Each part's draws go by their names, and the model's parameters in one array."""
    population = mixture_in(record.draws)
    apart = {*record.model.param_names, *(mixture_values(population) if population else ())}
    draws = {
        "parameters": record.parameters,
        "population": population and population._asdict(),
        "nu": None,
        **{name: values for name, values in record.draws.items() if name not in apart},
    }
    return {"draws": draws, "parts": record.kinds}


def _decode_draws(tree: dict[str, Any], names: tuple[str, ...]) -> Values:
    draws = {name: values for name, values in tree["draws"].items() if values is not None}
    parameters, population = draws.pop("parameters"), draws.pop("population", None)
    draws |= zip(names, parameters.T, strict=True)
    if population is not None:
        draws |= mixture_values(Mixture(**population))
    return draws


def _decode_kinds(tree: dict[str, Any]) -> tuple[str, ...]:
    """Before version 6, a file named its scatter only if it was not one of these two."""
    usual = "normal" if tree["draws"]["nu"] is None else "student"
    kinds = tuple(tree.get("parts") or [tree.get("scatter") or usual])
    for kind in kinds:
        if kind not in KINDS:
            raise ValueError(
                f"its model has a part of the kind {kind!r}, which is not defined"
            )
    return kinds


def _encode_submodel(part: Model) -> dict[str, Any]:
    """What asdf-astropy leaves out of a model, or of one part of a compound."""
    adapter, black_body = adapter_of(part), isinstance(part, models.BlackBody)
    return {
        "adapter": adapter and encode_adapter(adapter),
        "brightness_unit": encode_unit(black_body_unit(part) if black_body else None),
    }


def _decode_submodel(part: Model, entry: dict[str, Any]) -> None:
    if entry["brightness_unit"] is not None:
        set_black_body_unit(part, decode_unit(entry["brightness_unit"]))
    if entry["adapter"] is not None:
        decode_adapter(part, entry["adapter"]).install()


def _encode_parameter(fitted: Model, model: Model, name: str) -> dict[str, Any]:
    start, now = getattr(model, name), getattr(fitted, name)
    return {
        "name": name,
        "value": now.value if now.unit is None else now.quantity.to_value(start.unit),
        "start": start.value,
        "unit": encode_unit(start.unit),
        "fixed": start.fixed,
        "bounds": start.bounds,
        "prior": encode_prior(start.prior),
    }


def _plain(node: Any) -> Any:
    """Built-in containers and scalars, and arrays that own their memory."""
    if isinstance(node, Mapping):
        return {key: _plain(value) for key, value in node.items()}
    if isinstance(node, list | tuple):
        return [_plain(value) for value in node]
    if type(node) is np.ndarray:
        return node.copy(order="C")
    return node.item() if isinstance(node, np.generic) else node
