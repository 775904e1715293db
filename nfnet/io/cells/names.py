"""One spelling for names that a reader cannot tell apart."""

import re
import unicodedata

# The soft hyphen, the spaces and joiners of zero width, the marks of direction and the byte-order mark.
_INVISIBLE = re.compile("[\xad\u200b-\u200f\u202a-\u202e\u2060\u2066-\u2069\ufeff]")


def normalized(name: str) -> str:
    """The name with its accents composed, no invisible characters, and one plain space between words."""
    composed = unicodedata.normalize("NFC", _INVISIBLE.sub("", name))
    return " ".join(composed.split())
