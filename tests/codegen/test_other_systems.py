"""Object code for systems that the tests do not run on, read as their loaders would."""

import re

import jax.numpy as jnp
import numpy as np
import pytest

from jaxfdd.codegen import machine
from jaxfdd.codegen.calls import Arrays, form_of
from jaxfdd.codegen.graph import Graph
from jaxfdd.codegen.llvm_text import LLVMPrinter
from jaxfdd.codegen.routines import Routine, build, traced
from jaxfdd.codegen.schedule import scheduled
from jaxfdd.codegen.simplify import simplified

LARGE_FRAME = "entry:\n%frame = alloca [100000 x i8]\nstore volatile i8 0, ptr %frame"


@pytest.mark.parametrize(
    ("triple", "symbols"),
    [
        # On Windows, llvmlite adds "-elf" by itself.
        ("x86_64-pc-windows-msvc-elf", {"kernel", "sin", "__chkstk"}),
        ("arm64-apple-darwin23.0.0", {"_kernel", "_sin"}),
        ("x86_64-apple-darwin23.0.0", {"_kernel", "_sin"}),
        ("aarch64-unknown-linux-gnu", {"kernel", "sin"}),
    ],
)
def test_a_large_frame_needs_only_symbols_that_the_system_has(triple, symbols):
    llvm = pytest.importorskip("llvmlite.binding")
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    form, graph = form_of(Arrays(None), Arrays(np.ones(3))), Graph(simplified, 2)
    build(graph, traced(Routine(lambda shared, own: jnp.sin(own) * jnp.exp(own)), form), form)
    text = LLVMPrinter(scheduled(graph), 8, triple).text.replace("entry:", LARGE_FRAME)
    code = machine.compiled(text, machine.Host(triple, "", "", ()))
    found = re.findall(rb"(?<=\0)_*(?:kernel|sin|chkstk|probestack|inline-asm)\w*(?=\0)", code)
    assert {name.decode() for name in found} == symbols
