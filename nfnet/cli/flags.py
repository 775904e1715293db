"""The library's messages, reworded for the command line."""

import re

# Each pattern is replaced by the text beside it, in this order.
_REWORDINGS = (
    # The readers spell an option as `decimal=',' (--decimal ,)`, of which only the flag is kept.
    (r"\b\w+=\S* \((--[\w-]+(?: [^)]+)?)\)", r"\1"),
    ("--drop-missing true", "--drop-missing"),
    (
        r"(say what you know with|mark those that you can rely on, with|give) (robust=nfnet\.)?Trust\(.*\)",
        "use nfnet.Trust in Python",
    ),
    (r'\b(assume|preconditioner)="(\w+)"', r"--\1 \2"),
    ("leave out robust", "leave out --robust"),
    ("in network=", "in --rules"),
)


def with_flags(message: object) -> str:
    """Return a message of the library with its options spelled as on the command line."""
    text = str(message)
    for pattern, replacement in _REWORDINGS:
        text = re.sub(pattern, replacement, text)
    return text
