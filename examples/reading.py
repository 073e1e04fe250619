"""Reads the examples' input files, whichever way they were saved."""

import codecs
import io
import sys
from pathlib import Path

import scipy.io


def read_text(path):
    """The text of a file in UTF-8 or UTF-16, with any byte-order mark and line ends."""
    try:
        content = Path(path).read_bytes()
    except OSError as error:
        sys.exit(f"{path}: {error.strerror}")
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif 0 in content[:2]:  # these formats start with an ASCII character
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8-sig"
    # Only a comment can hold anything but ASCII, so a wrong code page harms nothing.
    return content.decode(encoding, "replace").replace("\r\n", "\n").replace("\r", "\n")


def read_fields(path):
    """The number and the words of each line that is neither empty nor a # comment."""
    for number, line in enumerate(read_text(path).split("\n"), 1):
        if words := line.partition("#")[0].split():
            yield number, words


def read_matrix_market(path):
    """A SciPy sparse matrix or an array."""
    text = read_text(path).strip() + "\n"
    try:
        return scipy.io.mmread(io.BytesIO(text.encode()))
    except ValueError as error:
        sys.exit(f"{path} is not a valid Matrix Market file: {error}")
