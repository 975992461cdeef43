"""Every public docstring gives its arguments and its result, and its examples run."""

import doctest
import inspect
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from public import PUBLIC

import jaxfdd as fdd

MAIN = [
    "Plant",
    "Monitor",
    "EKF",
    "Scenario",
    "run",
    "run_batch",
    "simulate",
    "diagnose",
    "check",
    "tune",
    "campaign",
    "forecast",
    "read_log",
    "identify",
]


def docstring(thing):
    """A class's own, and those of the package's classes that it shares its arguments with."""
    if not inspect.isclass(thing):
        return inspect.getdoc(thing) or ""
    return "\n".join(inspect.cleandoc(kind.__doc__ or "") for kind in thing.__mro__ if "jaxfdd" in kind.__module__)


@pytest.mark.parametrize("name", PUBLIC)
def test_every_argument_and_result_is_described(name):
    thing, text = PUBLIC[name], docstring(PUBLIC[name])
    assert thing.__doc__
    if inspect.isclass(thing) and issubclass(thing, Exception | int):
        return
    signature = inspect.signature(thing.__init__ if inspect.isclass(thing) else thing)
    arguments = {own for own in signature.parameters if own not in ("self", "args", "kwargs") and own[0] != "_"}
    assert arguments <= set(re.findall(r"^ {4}\**(\w+): ", text, re.MULTILINE))
    if not inspect.isclass(thing) and signature.return_annotation not in (None, "None"):
        assert re.search(r"^(Returns|Yields):", text, re.MULTILINE)
    assert name not in MAIN or ">>>" in text


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name, thing in PUBLIC.items() if ">>>" in (thing.__doc__ or "")])
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"fdd": fdd, "np": np, "jax": jax, "jnp": jnp}
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), names, name, None, None)
    result = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE).run(example)
    assert result.attempted and not result.failed
