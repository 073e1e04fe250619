import bz2
import gzip

import pytest
from reading import read_fields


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
