"""The library's messages, reworded for the command line."""

import re


def with_flags(message: object) -> str:
    """A message of the library, with its options spelled as on the command line."""
    text = re.sub(r"\b\w+=\S* \((--[\w-]+(?: [^)]+)?)\)", r"\1", str(message))
    text = text.replace("--drop-missing true", "--drop-missing")
    text = re.sub(
        r"(say what you know with|mark those that you can rely on, with|give) (robust=nfnet\.)?Trust\(.*\)",
        "use nfnet.Trust in Python",
        text,
    )
    text = re.sub(r'\b(assume|preconditioner)="(\w+)"', r"--\1 \2", text)
    for words, flags in (("leave out robust", "leave out --robust"), ("in network=", "in --rules")):
        text = text.replace(words, flags)
    return text
