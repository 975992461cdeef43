"""A monitor or a filter as C, for machines that have no Python."""

import importlib.metadata
import math
import os
import re
from pathlib import Path
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from jaxfdd.codegen import c_text
from jaxfdd.codegen.graph import Unsupported
from jaxfdd.codegen.lowering import number_type
from jaxfdd.codegen.routines import Blank, Routine
from jaxfdd.codegen.standalone import Standalone, standalone
from jaxfdd.errors import InputError, Status
from jaxfdd.files import check_writable, replacing
from jaxfdd.io.reading.headers import time_name
from jaxfdd.model.analysis.rounding import covariances_of, warn_of_rounding
from jaxfdd.model.plant import Plant
from jaxfdd.monitor.finding import Finding
from jaxfdd.monitor.monitor import Monitor
from jaxfdd.running.block import Block
from jaxfdd.running.clock import Spacing
from jaxfdd.running.pieces import Rows, before_rows, one_row

if TYPE_CHECKING:
    import jinja2

_EXAMPLE = "example"


def export(block: Plant | Block, folder: str | os.PathLike[str], *, prefix: str = "fdd", regular: bool = False) -> None:
    """Write a monitor or a filter as C99, at the current precision: a header, its source, and an example program.

    Args:
        block: a monitor, a filter, or a plant for its default monitor. All its numbers are built in.
        folder: where the three files are written.
        prefix: the start of every name in the header, and the name of the two files.
        regular: whether rows are always dt apart. The code is then smaller, and takes times only as labels.

    Raises:
        InputError: if the equations use something that C cannot express, such as a callback, or the folder cannot be
            written to.
    """
    block = Monitor(block) if isinstance(block, Plant) else block
    if not isinstance(block, Block):
        raise InputError(f"export needs a Plant, a Monitor or a filter, not {block!r:.80}.")
    if (
        not isinstance(prefix, str)
        or not re.fullmatch(r"[A-Za-z]\w{0,39}", prefix, re.ASCII)
        or prefix.lower() == _EXAMPLE
    ):
        raise InputError(
            f"The prefix cannot be {prefix!r:.80}. Give a letter and then up to 39 letters, digits or _, "
            f"but not {_EXAMPLE!r}."
        )
    files = {"header.h": f"{prefix}.h", "source.c": f"{prefix}.c", "example.c": f"{_EXAMPLE}.c"}
    for name in files.values():
        check_writable(Path(folder, name))
    plant = block.plant
    warn_of_rounding(plant, covariances=covariances_of(block))
    routine = Routine(before_rows, one_row, settings=(None, Spacing.REGULAR if regular else Spacing.ANY))
    try:
        programs = standalone(routine, block, Rows(np.zeros(len(plant.outputs)), np.zeros(len(plant.inputs)), 0.0))
    except Unsupported as error:
        raise InputError(
            f"This cannot be written as C, as {error}. Write the equations in plain array arithmetic."
        ) from None
    facts = _facts(programs, plant) | {"p": prefix, "P": prefix.upper(), "regular": regular}
    texts = {name: _template(template).render(facts) for template, name in files.items()}
    for name, text in texts.items():
        with replacing(Path(folder, name)) as stream:
            stream.write(text)


def _facts(programs: Standalone, plant: Plant) -> dict[str, object]:
    fields: dict[str, jax.ShapeDtypeStruct] = getattr(programs.output, "_asdict", dict)()
    if not {"mean", "status"} <= fields.keys() or not all(hasattr(each, "dtype") for each in fields.values()):
        raise InputError("Only a monitor or a filter can be exported. For a forecaster, export its monitor.")
    if any(not field.isascii() for field in fields):
        raise InputError(f"The fields of the output must have names that C allows, not {', '.join(fields)}.")
    state = {f"part{number}": blank for number, blank in enumerate(programs.state)}
    addresses = [*(_address(f"state->{name}", each) for name, each in state.items()), "y", "u", "(&t)"]
    addresses += [_address(f"out->{name}", each) for name, each in fields.items()]
    start, step = (c_text.CPrinter(each, addresses, "state->work_{}") for each in (programs.start, programs.step))
    room = {dtype: max(start.room.get(dtype, 0), step.room.get(dtype, 0)) for dtype in start.room | step.room}
    work = [f"{c_text.type_name(dtype)} work_{dtype.name}[{max(size, 1)}];" for dtype, size in room.items()]
    names = {"state": plant.states, "input": plant.inputs, "output": plant.outputs, "fault": plant.fault_names}
    return {
        "version": importlib.metadata.version("jaxfdd"),
        "real": c_text.type_name(jnp.result_type(float)),
        "dt": repr(float(plant.dt)),
        "time": c_text.quoted(time_name(plant)),
        "monitor": isinstance(programs.output, Finding),
        "means": fields["mean"].size,
        "names": {kind: list(map(c_text.quoted, own)) for kind, own in names.items()},
        "statuses": {status.name: (status.value, c_text.quoted(status.advice if status else "")) for status in Status},
        "state": [*(_member(name, each) for name, each in state.items()), *work],
        "output": [_member(name, each) for name, each in fields.items()],
        "start": start.text,
        "step": step.text,
    }


def _member(name: str, array: Blank | jax.ShapeDtypeStruct) -> str:
    """Its declaration. A matrix lies row after row, and C has no empty arrays."""
    length = " * ".join(map(str, array.shape)) if math.prod(array.shape) else "1"
    return f"{c_text.type_name(number_type(array.dtype))} {name}{f'[{length}]' * bool(array.shape)};"


def _address(member: str, array: Blank | jax.ShapeDtypeStruct) -> str:
    return member if array.shape else f"(&{member})"


def _template(name: str) -> "jinja2.Template":
    import jinja2

    loader = jinja2.PackageLoader("jaxfdd.io", "c")
    environment = jinja2.Environment(
        loader=loader,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    return environment.get_template(f"{name}.jinja")
