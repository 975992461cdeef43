"""MkDocs' hooks. Pages link to files of the repository, for GitHub; here those become the site's links."""

import os
import posixpath
import re
from pathlib import Path

import equations
import notebook_pages
import reference_pages
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.plugins import get_plugin_logger
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[2]
# Code is matched so that it can be passed over.
CODE_OR_LINK = re.compile(r"^```.*?^```$|`[^`\n]*`|\]\((?!\w+:)([^)#\s]+)(#[^)\s]*)?\)", re.MULTILINE | re.DOTALL)
log = get_plugin_logger("manual")


def on_config(config: MkDocsConfig) -> None:
    """Fill the two empty sections of the navigation."""
    tabs = {title: entries for tab in config["nav"] for title, entries in tab.items()}
    tabs["Notebooks"].extend(f"notebooks/{name}.md" for name in notebook_pages.names())
    tabs["Reference"][-1]["Python"].extend(map(_reference_path, reference_pages.pages()))


def on_files(files: Files, config: MkDocsConfig) -> None:
    """Add the pages that are not in docs/, and mend every page's links."""

    def add(path: str, content: str | bytes) -> None:
        if files.get_file_from_path(path) is None:
            files.append(File.generated(config, path, content=content))

    def relinked(text: str, folder: str, page: str) -> str:
        """The text of a file in the repository's `folder`, with its links as seen from the site's `page`."""

        def link(found: re.Match[str]) -> str:
            target = posixpath.normpath(posixpath.join(folder, found[1] or ""))
            if not found[1] or not (ROOT / target).is_file():
                return found[0]  # MkDocs reports a link that leads nowhere.
            path = _site_path(target)
            if path.startswith("files/"):
                add(path, _listing(target))
            return f"]({posixpath.relpath(path, posixpath.dirname(page) or '.')}{found[2] or ''})"

        return CODE_OR_LINK.sub(link, text)

    for file in files.documentation_pages():
        folder = posixpath.dirname(f"docs/{file.src_uri}")
        file.content_string = relinked(file.content_string, folder, file.src_uri)
    add("index.md", relinked((ROOT / "README.md").read_text(encoding="utf-8"), "", "index.md"))
    for title, text in reference_pages.pages().items():
        add(_reference_path(title), relinked(text, "docs", _reference_path(title)))
    for name in notebook_pages.names():
        if not os.environ.get("JAXFDD_DOCS_DRAFT") and not notebook_pages.is_current(name):
            log.info(f"Executing notebooks/{name}.ipynb")
            notebook_pages.execute(name)
        text, pictures = notebook_pages.page(name)
        add(f"notebooks/{name}.md", relinked(text, "notebooks", f"notebooks/{name}.md"))
        for picture, content in pictures.items():
            add(f"notebooks/{picture}", content)


def on_page_content(html: str, **_: object) -> str:
    return equations.render(html)


def _reference_path(title: str) -> str:
    return f"reference/{'-'.join(re.findall('[a-z]+', title.lower()))}.md"


def _site_path(file: str) -> str:
    """Where a file of the repository is found on the site."""
    if file == "README.md":
        return "index.md"
    if file.endswith(".ipynb"):
        return file.removesuffix(".ipynb") + ".md"
    return file.removeprefix("docs/") if file.startswith("docs/") else f"files/{file.lstrip('.')}.md"


def _listing(file: str) -> str:
    language = "python" if file.endswith(".py") else "text"
    return f"# `{file}`\n\n````{language}\n{(ROOT / file).read_text(encoding='utf-8')}\n````\n"
