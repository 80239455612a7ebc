"""What a header says of an observation."""

from collections.abc import Mapping
from typing import Any

KEYWORDS = {
    "OBJECT": "Object",
    "TELESCOP": "Telescope",
    "INSTRUME": "Instrument",
    "FILTER": "Filter",
}


def observation(header: Mapping[str, Any]) -> dict[str, str]:
    """Return the text of those cards that tell one observation from another."""
    texts = {label: str(header.get(key) or "").strip() for key, label in KEYWORDS.items()}
    return {label: text for label, text in texts.items() if text}
