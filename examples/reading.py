"""Reads the examples' input files, whichever way they were saved."""

import bz2
import codecs
import gzip
import io
import sys
import zlib
from pathlib import Path


def read_text(path):
    """The text of a file in UTF-8 or UTF-16, with any byte-order mark and line ends. It may be
    compressed by gzip or bzip2."""
    try:
        content = Path(path).read_bytes()
        if content.startswith((b"\x1f\x8b", b"BZh")):
            content = (bz2 if content.startswith(b"BZh") else gzip).decompress(content)
    except (OSError, EOFError, ValueError, zlib.error) as error:
        sys.exit(f"{path}: {getattr(error, 'strerror', None) or error}")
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
    import scipy.io

    text = read_text(path).strip() + "\n"
    try:
        return scipy.io.mmread(io.BytesIO(text.encode()))
    except ValueError as error:
        sys.exit(f"{path} is not a valid Matrix Market file: {error}")
