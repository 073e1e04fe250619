"""The site builds strictly, shows every public name as it is, and needs no network."""

import html
import inspect
import re
import shutil

import pytest
from support.processes import ROOT, python

import rgeo

pytest.importorskip("mkdocs", reason="the docs extra is not installed")

BUILD = "-m", "mkdocs", "build", "--strict"


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    python(*BUILD, "--site-dir", folder, cwd=ROOT)
    return {path.relative_to(folder).as_posix(): path for path in folder.rglob("*.html")}


def public_objects(module=rgeo):
    for name in module.__all__:
        member = getattr(module, name)
        yield f"{module.__name__}.{name}", member
        if inspect.ismodule(member):
            yield from public_objects(member)


@pytest.fixture(scope="module")
def entries(site):
    """The visible text under each heading of the reference, by its anchor."""
    pages = "".join(path.read_text("utf-8") for name, path in site.items() if "api/" in name)
    parts = re.split(r'<h\d id="(rgeo[\w.]*)"[^>]*>', pages)[1:]
    texts = (html.unescape(re.sub(r"<[^>]*>", "", part)) for part in parts[1::2])
    return dict(zip(parts[::2], texts))


def without_markup(text):
    return re.sub(r"[\s`:]|-{3,}", "", text)


def test_every_docstring_is_shown_whole(entries):
    for path, member in public_objects():
        assert member.__doc__, f"{path} has no docstring"
        assert without_markup(member.__doc__) in without_markup(entries[path]), path


def test_every_function_has_its_real_parameters(entries):
    for path, member in public_objects():
        if callable(member) and not inspect.isclass(member):
            shown = re.findall(r"(\w+):", entries[path].partition("->")[0])
            assert shown == list(inspect.signature(member).parameters), path
    assert "outArray|None=None)->Array" in without_markup(entries["rgeo.skew.project"])


def test_pages_load_nothing_from_the_network(site):
    for name, path in site.items():
        loaded = r'<(?:link|script|img)\b[^>]*(?:href|src)="(?:https?:)?//[^"]*'
        assert re.findall(loaded, path.read_text("utf-8")) == [], name


def test_faults_fail_the_build(tmp_path):
    for name in "docs", "examples", "benchmarks", "rgeo", ".ci":
        shutil.copytree(ROOT / name, tmp_path / name, ignore=shutil.ignore_patterns("__pycache__"))
    for path in filter(lambda path: path.is_file(), ROOT.iterdir()):
        shutil.copy(path, tmp_path)
    targets = "absent.md", "tutorial.md#absent", "../examples/absent.py", "../README.md#gone"
    (tmp_path / "docs/stray.md").write_text(" ".join(f"[link]({target})" for target in targets))
    failed = python(*BUILD, cwd=tmp_path, check=False)
    assert failed.returncode == 1 and "5 warnings" in failed.stdout + failed.stderr, failed.stderr
