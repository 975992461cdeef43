"""A page of docstrings for each section of api.md, which the tests hold to exactly the public names."""

import inspect
import json
import re
import sys
from operator import attrgetter
from pathlib import Path

import jaxfdd as fdd

API = Path(__file__).parents[1] / "api.md"
BULLET = re.compile(r"^- `.*(?:\n  .*)*\n?", re.MULTILINE)


def pages() -> dict[str, str]:
    """Each page's Markdown, by its title."""
    _, *parts = re.split(r"^## (.+)\n", API.read_text(encoding="utf-8"), flags=re.MULTILINE)
    return {
        title: "\n\n".join([f"# {title}", BULLET.sub("", text), *map(_entry, BULLET.findall(text))])
        for title, text in zip(parts[::2], parts[1::2], strict=True)
    }


def _entry(bullet: str) -> str:
    """What tells mkdocstrings to show a bullet's object, with its promised members and no others."""
    name, *spans = re.findall(r"`([\w.]+)[^`]*`", bullet)
    exported = name.partition(".")[0] in fdd.__all__
    thing = attrgetter(name)(fdd) if exported else _returned_type(name)
    in_table = re.findall(r"^ {4}(\w+): ", inspect.getdoc(thing) or "", re.MULTILINE)
    members = [span[1:] for span in spans if span[0] == "." and span[1:] not in in_table]
    options = {
        "heading": f"fdd.{name}" if exported else name,
        "toc_label": name,
        "members": members,
        "inherited_members": members,
        "merge_init_into_class": f"`{name}(" in bullet,  # The others are not for users to construct.
        "show_bases": any(base.__name__ in fdd.__all__ for base in getattr(thing, "__bases__", ())),
    }
    return f"::: {thing.__module__}.{thing.__qualname__}\n    options: {json.dumps(options)}"


def _returned_type(name: str) -> type:
    modules = [vars(module) for path, module in sys.modules.items() if path.startswith("jaxfdd.")]
    [found] = {module[name] for module in modules if inspect.isclass(module.get(name))}
    return found
