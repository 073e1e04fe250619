"""The package installs from a wheel and from a git URL, and runs outside the checkout."""

import re
import shutil
import subprocess
from pathlib import Path

import pytest
from support.processes import ROOT, python

from rgeo._native.cache import folders

PIP = "-m", "pip", "--disable-pip-version-check"
OFFLINE = "--no-deps", "--no-build-isolation", "--no-index"


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    folder = tmp_path_factory.mktemp("source")
    shutil.copytree(ROOT / "rgeo", folder / "rgeo", ignore=shutil.ignore_patterns("__pycache__"))
    for name in "pyproject.toml", "README.md":
        shutil.copy(ROOT / name, folder)
    return folder


def from_wheel(source, scratch):
    python(*PIP, "wheel", *OFFLINE, "-w", scratch, shutil.copytree(source, scratch / "copy"))
    return next(scratch.glob("*.whl"))


def from_git(source, scratch):
    if not shutil.which("git"):
        pytest.skip("git is not installed")
    identity = "-c", "user.name=test", "-c", "user.email=test@example.invalid"
    for command in ("init",), ("add", "."), (*identity, "commit", "--no-gpg-sign", "-m", "Test"):
        subprocess.run(["git", *command], cwd=source, check=True, capture_output=True)
    return f"git+{source.as_uri()}"


@pytest.mark.parametrize("origin", [from_wheel, from_git])
def test_installs_and_runs(origin, source, tmp_path):
    site = tmp_path / "site"
    python(*PIP, "install", *OFFLINE, "--target", site, origin(source, tmp_path), PYTHONPATH=None)
    assert (site / "rgeo/py.typed").exists()
    # The sources are the same, so the cache that the other tests fill serves this copy too.
    settings = {"cwd": tmp_path, "PYTHONPATH": site, "NUMBA_CACHE_DIR": folders()[0].parent}
    where = python("-c", "import rgeo; print(rgeo.__file__)", **settings).stdout.strip()
    assert Path(where).is_relative_to(site)
    for name in "quickstart.py", "reading.py":
        shutil.copy(ROOT / "examples" / name, tmp_path)
    assert "Converged" in python("quickstart.py", **settings).stdout


def test_import_loads_no_optional_or_slow_dependency():
    loaded = python("-c", "from rgeo import *; import sys; print(*sys.modules)").stdout.split()
    unwanted = r"jax|pytensor|autograd|dask|tqdm|matplotlib|scipy\.(sparse|linalg)"
    assert not [name for name in loaded if re.match(unwanted, name)]


def test_modules_load_at_first_use_even_during_compilation():
    code = "import sys, numba, rgeo; assert 'rgeo.skew' not in sys.modules; "
    code += "print(numba.njit(lambda n: rgeo.skew.manifold(n).dim)(4))"
    assert python("-c", code).stdout.strip() == "6"
