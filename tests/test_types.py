"""Blocks report the types that they declare to editors, and arrays have the shapes that are annotated."""

import os
import subprocess
import sys
import typing
from pathlib import Path

import chex
import jax
import numpy as np
import pytest
from blocks import BLOCKS

import jaxfdd as fdd

ROWS = 7


def declared_output(kind):
    """The type in the nearest `Block[...]` or `Wrapper[...]` among a class's bases."""
    bases = (base for each in kind.__mro__ for base in vars(each).get("__orig_bases__", ()))
    return next(own for base in bases for own in typing.get_args(base) if isinstance(own, type))


@pytest.mark.parametrize("name", BLOCKS)
def test_a_block_reports_what_it_declares(name):
    block = BLOCKS[name]()
    out = jax.eval_shape(lambda y: fdd.run(block, y), np.zeros((ROWS, len(block.plant.outputs))))
    assert type(out) is declared_output(type(block))
    chex.assert_tree_shape_prefix(out, (ROWS,))


UNDER_THE_CHECKER = """
import conftest, jax, numpy as np, pytest
import jaxfdd as fdd
from blocks import BLOCKS

# Sizes that all differ, so that no axis can pass for another.
plant = fdd.plants.three_tank()
blocks = [fdd.Monitor(plant, threshold=9.0), fdd.UKF(fdd.augment(plant, "actuator:q1"))]
for block in blocks + [make() for make in BLOCKS.values()]:
    jax.eval_shape(lambda y: fdd.run(block, y), np.zeros((11, len(block.plant.outputs))))
fdd.simulate(plant, fdd.plants.three_tank_scenario().replace(duration=1.0, onset=0.5))
with pytest.raises(TypeError, match="Type-check error"):
    fdd.EKF(plant).make_estimate(np.zeros(3), np.eye(4), np.zeros(3), np.zeros(2), np.zeros(3), np.eye(3))
"""


@pytest.mark.slow
def test_every_block_keeps_its_annotated_shapes():
    paths = os.pathsep.join(map(str, [Path(__file__).parent, Path(fdd.__file__).parents[1]]))
    environment = os.environ | {"JAXFDD_CHECK_SHAPES": "1", "PYTHONPATH": paths}
    done = subprocess.run([sys.executable, "-c", UNDER_THE_CHECKER], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
