"""Running scripts in fresh interpreters."""

import os
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

ROOT = Path(__file__).parents[2]


def environment(**changes):
    """This process's environment, with the checkout importable. None removes a variable."""
    merged = os.environ | {"PYTHONPATH": str(ROOT)} | changes
    return {name: str(value) for name, value in merged.items() if value is not None}


def python(*arguments, cwd=None, check=True, **changes):
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=cwd,
        env=environment(**changes),
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert not check or done.returncode == 0, done.stdout + done.stderr
    return done


def script(folder, text, name="script.py", **changes):
    """Write a script, run it there, and return its output."""
    (folder / name).write_text(textwrap.dedent(text))
    return python(name, cwd=folder, **changes).stdout.strip()


def copy_package(folder):
    """A copy of the package, and the variables with which it keeps its cache beside itself."""
    site = folder / "site"
    shutil.copytree(ROOT / "rgeo", site / "rgeo", ignore=shutil.ignore_patterns("rgeo-*"))
    return site / "rgeo", {"PYTHONPATH": site, "NUMBA_CACHE_DIR": None}
