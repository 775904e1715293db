"""One spelling for names that a reader cannot tell apart."""

import re
import unicodedata

# These are the soft hyphen, the characters of zero width, the marks of direction and the byte-order mark.
_INVISIBLE = re.compile("[\xad\u200b-\u200f\u202a-\u202e\u2060\u2066-\u2069\ufeff]")


def normalized(name: str) -> str:
    """Compose the name's accents, drop its invisible characters, and put one plain space between words."""
    composed = unicodedata.normalize("NFC", _INVISIBLE.sub("", name))
    return " ".join(composed.split())
