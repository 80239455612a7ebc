"""The options of `subtract`, as the functions for many frames take them."""

import hashlib
import inspect
import os
from dataclasses import fields
from typing import Any

import numpy as np

from .._errors import DIAError
from ..designers import Fixed
from ..subtraction.options import Options
from ..subtraction.pipeline import subtract
from .inputs import identified, one_entry


def checked_options(given: dict[str, Any]) -> Options:
    """Return the options, with the defaults of `subtract` for those not given."""
    defaults = {
        name: parameter.default
        for name, parameter in inspect.signature(subtract).parameters.items()
        if parameter.kind is parameter.KEYWORD_ONLY
    }
    if unknown := sorted(set(given) - set(defaults)):
        raise DIAError(f"{unknown[0]!r} is not an option; choose from {', '.join(defaults)}")
    if isinstance(given.get("flat"), str | os.PathLike):
        # A worker may have another working folder.
        given = given | {"flat": one_entry(given["flat"]).path}
    return Options.checked(**(defaults | given), lean=True)


def described(options: Options) -> dict[str, str]:
    """Return text for each option, which differs whenever its effect could."""
    texts = {field.name: _text(getattr(options, field.name)) for field in fields(options)}
    del texts["lean"]
    if isinstance(options.designer, Fixed) and options.designer._design is not None:
        texts["designer"] += f" with design {_text(options.designer._design)}"
    if isinstance(options.flat, str):
        texts["flat"] = identified([one_entry(options.flat)])[0].key
    elif hasattr(options.flat, "data"):
        texts["flat"] = _text(np.asarray(getattr(options.flat, "value", options.flat.data)))
    return texts


def _text(value: Any) -> str:
    if isinstance(value, np.ndarray) and value.ndim:
        return hashlib.sha256(np.ascontiguousarray(value, float).data).hexdigest()[:24]
    if hasattr(value, "score") or hasattr(value, "run"):
        settings = (f"{k}={_text(v)}" for k, v in sorted(vars(value).items()) if k[0] != "_")
        return f"{value.name or type(value).__name__}({', '.join(settings)})"
    return (
        repr(float(value)) if isinstance(value, np.number) or type(value) is int else str(value)
    )
