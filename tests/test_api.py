"""docs/api.md is the list of what is promised, so the code must match it.

An entry of that page is a bullet that starts with `name` or `name(arguments)`, and may go on to list `.members`.
Adding to the page is free. Changing or removing what it says breaks users' programs.
"""

import inspect
import re
import sys
from pathlib import Path

import pytest
from public import PUBLIC


def entries(text):
    """Each bullet's name, and the code spans that declare it and its members."""
    bullets = (
        re.findall(r"`([^`]+)`", " ".join(bullet.split())) for bullet in re.findall(r"(?m)^- `.*(?:\n  .*)*", text)
    )
    return {head.partition("(")[0]: (head, [span[1:] for span in rest if span[0] == "."]) for head, *rest in bullets}


PAGE = (Path(__file__).parent.parent / "docs" / "api.md").read_text(encoding="utf-8")
EXPORTED, RETURNED = map(entries, PAGE.split("\n## Types that are only returned\n"))


def signature(name, function):
    """A call as the page writes it: without annotations or `self`."""
    has_init = inspect.isclass(function) and not issubclass(function, tuple)
    own = inspect.signature(function.__init__ if has_init else function).parameters.values()
    text = str(inspect.Signature([each.replace(annotation=each.empty) for each in own if each.name != "self"]))
    return name + re.sub(r"<class '[\w.]+\.(\w+)'>", r"\1", text).replace("<factory>", "{}").replace("'", '"')


def internal_class(name):
    modules = [module for path, module in sys.modules.items() if path.startswith("jaxfdd.")]
    [found] = {vars(module)[name] for module in modules if inspect.isclass(vars(module).get(name))}
    return found


def test_the_page_lists_exactly_the_public_names():
    assert set(EXPORTED) == set(PUBLIC)


@pytest.mark.parametrize("name", [*EXPORTED, *RETURNED])
def test_the_code_keeps_the_promise(name):
    (head, members), thing = (EXPORTED | RETURNED)[name], PUBLIC.get(name) or internal_class(name)
    if "(" in head or not inspect.isclass(thing):
        assert signature(name, thing) == head
    for member in members:
        attribute = member.partition("(")[0]
        if "(" in member:
            assert signature(attribute, getattr(thing, attribute)) == member
        else:
            assert hasattr(thing, attribute) or any(attribute in inspect.get_annotations(c) for c in thing.__mro__)
