"""Models by name. This is all that calibration knows of the catalogue."""

from collections.abc import Sequence

import jax

from aquajax._errors import unknown
from aquajax.core._model import Model, check_model, layers, model_name
from aquajax.data._records import Records
from aquajax.models._catalogue import CATALOGUE
from aquajax.models._growth import growth_curves


def named_models(
    model: Model | str | Sequence[Model | str], records: Records
) -> list[tuple[str, Model]]:
    """What a model, a name, "auto" or a list of them stands for, each with its name."""
    if isinstance(model, list | tuple) and model:
        return [pair for one in model for pair in named_models(one, records)]
    if not isinstance(model, str):
        check_model(model)
        assert isinstance(model, Model)
        return [(catalogue_name(layers(model)[-1]) or model_name(model), model)]
    if model == "auto":
        return named_models(growth_curves(records.kinds[records.name]), records)
    return [(model, from_catalogue(model))]


def catalogue_name(model: Model) -> str | None:
    """The name under which the catalogue makes this model, parameter values aside."""
    structure: object = jax.tree.structure(model)
    kin = (name for name, make in CATALOGUE.items() if make is type(model))
    return next((name for name in kin if structure == jax.tree.structure(CATALOGUE[name]())), None)


def is_growth_curve(model: Model) -> bool:
    """Whether it is one of the catalogue's own curves, which NumPy can solve."""
    return hasattr(type(model), "_solved") and type(model) in CATALOGUE.values()


def from_catalogue(name: str) -> Model:
    if name not in CATALOGUE:
        raise unknown("model", name, ["auto", *CATALOGUE])
    return CATALOGUE[name]()
