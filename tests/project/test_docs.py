"""Every snippet in the manual runs, every link leads somewhere, and no public name is left out."""

import re
import runpy
import types

import pytest
from support.processes import ROOT

import rgeo

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]


def snippets(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


@pytest.mark.parametrize("page", [page for page in PAGES if snippets(page)], ids=lambda p: p.stem)
def test_snippets_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    script = tmp_path / "page.py"
    script.write_text("\n".join(snippets(page)), encoding="utf-8")
    runpy.run_path(str(script))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_reference_has_every_public_name():
    text = "".join(
        (ROOT / "docs" / name).read_text("utf-8") for name in ("reference.md", "manifolds.md")
    )
    words = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", text))))
    modules = [getattr(rgeo, name) for name in rgeo.__all__]
    inner = [name for m in modules if isinstance(m, types.ModuleType) for name in m.__all__]
    assert {*rgeo.__all__, *inner} - words == set()


@pytest.mark.parametrize(
    "name", sorted(p.stem for p in (ROOT / "examples").glob("*.py") if "__main__" in p.read_text())
)
def test_gallery_shows_every_example(name):
    gallery = (ROOT / "docs/gallery.md").read_text("utf-8")
    assert f"](figures/{name}.png)" in gallery and f"](../examples/{name}.py)" in gallery
    assert f"python examples/{name}.py --plot" in gallery
    assert name in gallery.partition("## Redrawing")[2]
    assert (ROOT / f"docs/figures/{name}.png").stat().st_size < 100_000
