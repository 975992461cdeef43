"""The result files of Dymola and OpenModelica, which are .mat files with a table of names and tables of values."""

import re
from collections.abc import Mapping

import numpy as np

from jaxfdd.io.reading.formats.channel import Channel, Times

_UNIT = re.compile(r"\[([^\[\]|:]*)[^\[\]]*\]\s*$")  # A description may end in [K], or in [K|degC] if it is shown so.


def channels(variables: Mapping[str, np.ndarray]) -> list[Channel]:
    """Every variable by its full name, aliases and parameters too."""
    transposed = "binTrans" in _lines(variables["Aclass"])
    tables = {name: table.T if transposed else table for name, table in variables.items() if name[0] != "_"}
    if "dataInfo" not in tables:  # The first version has a column for each name.
        names = _lines(tables["names"])
        return [_channel(name, "", tables["data"], tables["data"], i) for i, name in enumerate(names, 1)]
    names = _lines(tables["name"])
    descriptions = _lines(tables["description"]) if "description" in tables else []
    trajectory = tables.get("data_2", tables["data_1"])
    found = []
    for i, (name, (number, column)) in enumerate(zip(names, tables["dataInfo"][:, :2].astype(int), strict=True)):
        unit = _UNIT.search(descriptions[i]) if i < len(descriptions) else None
        table = tables[f"data_{number}"] if number else trajectory  # The time is in every table.
        found.append(_channel(name, unit[1] if unit else "", table, trajectory if number == 1 else table, column))
    return found


def _channel(name: str, unit: str, table: np.ndarray, timed: np.ndarray, column: int) -> Channel:
    """A column of `table`, from 1 and negative for a negated alias, at the times that begin the rows of `timed`."""

    def after_events() -> np.ndarray:
        """An event has rows for just before and after it, at one time. What holds from then on is in the last."""
        return np.diff(timed[:, 0], append=np.inf) != 0

    def values() -> np.ndarray:
        own = np.sign(column) * table[:, abs(column) - 1]
        # A parameter is stored only for the start and the end.
        return (own if table is timed else np.full(len(timed), own[0]))[after_events()]

    return Channel("", name, len(timed), values, lambda: Times(timed[after_events(), 0]), unit)


def _lines(letters: np.ndarray) -> list[str]:
    """The rows of a matrix of letters. SciPy reads each byte as one, whereas the tools write UTF-8."""
    codes = np.ascontiguousarray(letters, "U1").view(np.uint32) if letters.dtype.kind == "U" else letters
    return [row.tobytes().partition(b"\0")[0].decode(errors="replace").strip() for row in codes.astype(np.uint8)]
