"""What the first release showed its users still works, and the project's facts about itself agree."""

import importlib.metadata
import re
import subprocess
from pathlib import Path

import pytest

import jaxfdd as fdd
from benchmarks.release_examples import RELEASE, page_at_release, run_page

ROOT = Path(__file__).parent.parent
has_history = pytest.mark.skipif(
    subprocess.run(f"git cat-file -e {RELEASE}", shell=True, cwd=ROOT, capture_output=True).returncode != 0,
    reason="needs the project's git history",
)


def test_the_version_is_the_same_everywhere():
    [cited] = re.findall(r"(?m)^version: (.+)", (ROOT / "CITATION.cff").read_text(encoding="utf-8"))
    assert fdd.__version__ == cited == importlib.metadata.version("jaxfdd")


@has_history
def test_every_promise_of_the_first_release_is_still_made():
    def promises(text):
        """Each name with its members, and with its arguments in their places and their defaults."""
        found = set()
        for bullet in re.findall(r"(?m)^- `.*(?:\n  .*)*", text):
            head, *spans = re.findall(r"`([^`]+)`", " ".join(bullet.split()))
            name = head.partition("(")[0]
            for call in (head, *(name + span for span in spans if span[0] == ".")):
                called, _, arguments = call.partition("(")
                by_place, _, by_name = arguments.removesuffix(")").partition("*, ")
                found |= {called, *((called, each) for each in by_name.split(", ") if each)}
                placed = [each.partition("=")[0] for each in by_place.split(", ") if each]
                found |= {(called, place, each) for place, each in enumerate(placed)}
        return found

    assert not promises(page_at_release("docs/api.md")) - promises((ROOT / "docs/api.md").read_text(encoding="utf-8"))


@has_history
@pytest.mark.slow
def test_the_first_recipes_for_a_filter_and_a_detector_still_run():
    """They import from inside the package. `python -m benchmarks.release_examples` runs all the other pages too."""
    assert run_page("docs/contributing.md") == []
