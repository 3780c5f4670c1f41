"""What MkDocs needs in order to make a site of pages that are written to be read in the repository.

- The README becomes the first page.
- The Python reference has an entry for each public name, drawn from its docstring by mkdocstrings.
- The shipped specs and the examples get a page each, so that links to those files work on the site.
- Formulas become MathML, which browsers draw with no script and no download.

MkDocs calls the functions whose names begin with `on_`. A warning fails a strict build.
"""

import html
import logging
import posixpath
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

import compartml

ROOT = Path(__file__).resolve().parents[1]

# For each folder that gets a page: the page's title, and the language and suffix of its files.
LISTED_FOLDERS = {
    "specs": ("The shipped specs", "cml", ".cml"),
    "examples": ("Example scripts", "python", ".py"),
}

# A Markdown link or picture whose target is a relative path.
LINK = re.compile(r"\[(?P<text>[^\[\]]*)\]\((?P<path>[\w./-]+)(?P<anchor>#[^)]*)?\)")
# How the extension arithmatex marks a formula: \(...\) in a span, or \[...\] in a div.
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)

log = logging.getLogger("mkdocs.hooks.compartml")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Adds the pages that have no file under docs/."""
    pages = {
        "index.md": (ROOT / "README.md").read_text(encoding="utf-8"),
        "reference.md": reference_page(),
    }
    for folder in LISTED_FOLDERS:
        pages[f"{folder}.md"] = listing_page(folder)
    for name, text in pages.items():
        files.append(File.generated(config, name, content=text))
    return files


def reference_page() -> str:
    """The public functions, and then the public classes."""
    names = sorted(compartml.__all__, key=lambda name: (name[0].isupper(), name))
    entries = [f"::: compartml.{name}\n" for name in names]
    return "\n".join(["# Python reference\n", *entries])


def listing_page(folder: str) -> str:
    """Each file of the folder in full, under its name."""
    title, language, suffix = LISTED_FOLDERS[folder]
    sections = [f"# {title}\n"]
    for path in sorted((ROOT / folder).glob(f"*{suffix}")):
        text = path.read_text(encoding="utf-8")
        sections.append(f"## {path.stem}\n\n```{language}\n{text}```\n")
    return "\n".join(sections)


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Turns links between files of the repository into links between pages of the site."""
    page_folder = "" if page.file.src_uri == "index.md" else "docs"

    def site_link(link: re.Match[str]) -> str:
        path = posixpath.normpath(posixpath.join(page_folder, link["path"]))
        if not (ROOT / path).exists():
            # MkDocs reports it, unless it is one of the added pages.
            return link[0]
        target = place_on_site(path)
        if target is None:
            return link["text"]
        return f"[{link['text']}]({target}{link['anchor'] or ''})"

    return LINK.sub(site_link, markdown)


def place_on_site(path: str) -> str | None:
    """Where the site shows a file or folder of the repository, or None if it does not."""
    folder, _, name = path.partition("/")
    if path == "README.md":
        return "index.md"
    if folder == "docs" and name.endswith((".md", ".png")):
        return name
    if path in LISTED_FOLDERS:
        return f"{folder}.md"
    if folder in LISTED_FOLDERS:
        _, _, suffix = LISTED_FOLDERS[folder]
        if name.endswith(suffix):
            return f"{folder}.md#{name.removesuffix(suffix)}"
    return None


def on_page_content(content: str, page: Page, **_: object) -> str:
    """Replaces each LaTeX formula by its MathML."""

    def mathml(formula: re.Match[str]) -> str:
        latex = html.unescape(formula[2])
        converted = convert(latex, display="block" if formula[1] == "div" else "inline")
        # latex2mathml copies a command that it does not know into its output.
        if "\\" in converted:
            log.warning("%s: cannot set the formula %s", page.file.src_uri, latex)
        return converted

    return FORMULA.sub(mathml, content)
