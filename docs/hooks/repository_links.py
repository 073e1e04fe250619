"""MkDocs hook: brings into the site the README, the changelog and whatever else a page links to.

The pages' links are written for a git host, where the whole repository is in reach.
"""

import os
import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

DOCS = Path(__file__).resolve().parents[1]
ROOT = DOCS.parent
ROOT_PAGES = {"index.md": ROOT / "README.md", "changelog.md": ROOT / "CHANGELOG.md"}
STAND_INS = {path: uri for uri, path in ROOT_PAGES.items()} | {ROOT / "examples": "gallery.md"}
LINK_TARGET = re.compile(r"(?<=\]\()[^)#:\s]+(?=[)#])")


def listing(path: Path) -> str:
    """A page that shows a file, or the Python files of a folder."""
    page = "---\nsearch: {exclude: true}\nhide: [toc]\n---\n"
    page += f"# {path.relative_to(ROOT).as_posix()}\n"
    for file in sorted(path.glob("*.py")) if path.is_dir() else [path]:
        heading = "" if file == path else f"\n## `{file.name}`\n"
        page += f"{heading}\n````{file.suffix[1:]}\n{file.read_text('utf-8')}\n````\n"
    return page


def on_files(files: Files, config: Any) -> None:
    def relinked(text: str, source: Path, page: File) -> str:
        def address(link: re.Match[str]) -> str:
            target = (source.parent / link[0]).resolve()
            if not (target.exists() and target.is_relative_to(ROOT)):
                return link[0]  # for MkDocs to report
            if target in STAND_INS:
                uri = STAND_INS[target]
            elif target.is_relative_to(DOCS):
                uri = target.relative_to(DOCS).as_posix()
            else:
                # MkDocs leaves out whatever starts with a dot.
                uri = f"source/{target.relative_to(ROOT).as_posix().lstrip('.')}.md"
                if uri not in files.src_uris:
                    files.append(File.generated(config, uri, content=listing(target)))
            return Path(os.path.relpath(uri, Path(page.src_uri).parent)).as_posix()

        return LINK_TARGET.sub(address, text)

    for uri, path in ROOT_PAGES.items():
        files.append(File.generated(config, uri, content=path.read_text("utf-8")))
    for page in files.documentation_pages():
        source = ROOT_PAGES.get(page.src_uri, DOCS / page.src_uri)
        page.content_string = relinked(page.content_string, source, page)
