"""Reads the examples' input files, whichever way they were saved."""

import bz2
import codecs
import gzip
import io
import re
import sys
import zlib
from pathlib import Path

SPACE, INTEGER = r"[ \t]+", r"[+-]?[0-9]+"
REAL = r"[+-]?(?:(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[+-]?[0-9]+)?|nan|inf|infinity)"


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


def check_entries(path, text):
    """SciPy reads as much of a line as makes sense to it, so that 2,5 would be taken for 2."""
    head = re.match(r"\s*%%MatrixMarket +\w+ +(\w+) +(\w+).*\n(?:\s*%.*\n)*\s*.*\n", text, re.I)
    if head is None:  # which SciPy will say
        return
    layout, field = head[1].lower(), head[2].lower()
    numbers = {"pattern": [], "complex": [REAL, REAL], "integer": [INTEGER]}.get(field, [REAL])
    numbers = [INTEGER, INTEGER] * (layout == "coordinate") + numbers
    entry = SPACE.join(f"(?:{number})" for number in numbers)
    wrong = re.compile(rf"^(?![ \t]*(?:{entry})?[ \t]*$).*", re.I | re.M).search(text, head.end())
    if wrong:
        line = text.count("\n", 0, wrong.start()) + 1
        sys.exit(
            f"{path}, line {line}: {wrong[0].strip()!r} is no {field} entry in {layout} form. That "
            f"is {len(numbers)} numbers, with spaces between them and points for decimals"
        )


def read_matrix_market(path):
    """A SciPy sparse matrix or an array."""
    import scipy.io

    # Fortran writes an exponent with D, or with no letter if it has three digits.
    text = re.sub(r"(?<=[\d.])(?:[dD](?=[+-]?\d)|(?=[+-]\d{3}\s))", "E", read_text(path) + "\n")
    check_entries(path, text)
    try:
        return scipy.io.mmread(io.BytesIO(re.sub(r"(?<=\s)\+", "", text.strip() + "\n").encode()))
    except (ValueError, OverflowError) as error:
        sys.exit(f"{path} is not a valid Matrix Market file: {error}")
