"""These MkDocs hooks make a site of pages that are written to read well on a forge too."""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parent.parent
FROM_THE_ROOT = {
    "README.md": "index.md",
    "CHANGELOG.md": "changelog.md",
    "CITATION.cff": "citation.txt",
    "LICENSE": "licence.txt",
}


def on_files(files: Files, config: MkDocsConfig) -> None:
    """Add the files of the checkout's root, with their links as they are seen from inside docs/."""
    for source, name in FROM_THE_ROOT.items():
        text = (ROOT / source).read_text(encoding="utf-8").replace("](docs/", "](")
        for old, new in FROM_THE_ROOT.items():
            text = text.replace(f"]({old}", f"]({new}")
        files.append(File.generated(config, name, content=text))


def on_page_markdown(markdown: str, **_: object) -> str:
    """Show an example's `file=` as its title, and colour a `console` block, which has no prompts, as shell."""
    markdown = re.sub(r"(?m)^```console$", "```sh", markdown)
    return re.sub(r"(?m)^(```\w+) file=(\S+)$", r'\1 title="\2"', markdown)
