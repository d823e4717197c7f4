"""Values in the types of strict JSON."""

import datetime
import math
from collections.abc import Mapping
from typing import TypeAlias, overload

Json: TypeAlias = "dict[str, Json] | list[Json] | str | float | bool | None"


@overload
def plain_data(value: Mapping[str, object]) -> "dict[str, Json]": ...
@overload
def plain_data(value: object) -> Json: ...
def plain_data(value: object) -> Json:
    """`value` as dictionaries, lists, text and numbers, with `None` for what is not finite.

    A DataFrame is a list of its rows.
    """
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if isinstance(value, Mapping):
        return {str(key): plain_data(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain_data(item) for item in value]
    if isinstance(value, datetime.date):
        return value.isoformat().removesuffix("T00:00:00") if value == value else None
    if hasattr(value, "columns") and hasattr(value, "to_dict"):
        return plain_data(value.to_dict("records"))
    if hasattr(value, "tolist"):
        return plain_data(value.tolist())
    if isinstance(value, complex):
        return {"real": plain_data(value.real), "imag": plain_data(value.imag)}
    return value  # type: ignore[return-value]
