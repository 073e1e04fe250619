import bz2
import gzip

import pytest
from reading import read_fields, read_matrix_market


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]
)
def test_any_usual_encoding_and_compression(pack, encoding, tmp_path):
    (tmp_path / "file").write_bytes(pack("1 2\r\n# caf\xe9\r3\n".encode(encoding)))
    assert list(read_fields(tmp_path / "file")) == [(1, ["1", "2"]), (3, ["3"])]


def test_a_file_that_is_cut_short_or_missing_is_named(tmp_path):
    (tmp_path / "short").write_bytes(gzip.compress(b"1 2 3")[:-6])
    for name in "short", "missing":
        with pytest.raises(SystemExit, match=f"{name}: "):
            list(read_fields(tmp_path / name))


def matrix_with(entry, field, folder):
    text = f"%%MatrixMarket matrix coordinate {field} general\n% a note\n\n2 2 2\n2 2 1\n{entry}\n"
    (folder / "a.mtx").write_text(text)
    return read_matrix_market(folder / "a.mtx").toarray()


@pytest.mark.parametrize(
    ("word", "value"),
    [("2.5D+03", 2500), ("+.25d4", 2500), ("25.D-1", 2.5), ("0.25-100", 2.5e-101), ("-2.e1", -20)],
)
def test_numbers_as_fortran_writes_them(word, value, tmp_path):
    assert matrix_with(f" 1\t1  {word} ", "real", tmp_path)[0, 0] == value


@pytest.mark.parametrize(
    ("entry", "field"),
    [
        *((f"1 1 {word}", "real") for word in ("2,5", "2 500", "2.5Q3", "1/2", "2.5.1", "2e", "")),
        ("1 1 2.5", "integer"),
        ("1.5 1 2", "real"),
    ],
)
def test_an_entry_that_would_be_read_in_part_is_refused_by_line(entry, field, tmp_path):
    with pytest.raises(SystemExit, match=rf"a\.mtx, line 6: '{entry.strip()}' is no {field} entry"):
        matrix_with(entry, field, tmp_path)
