"""Where an input is unknown, and where a table merely has no news of it: the same in a file and in a stream."""

import warnings

import numpy as np
import pytest
from historians import lag

import jaxfdd as fdd
from jaxfdd.io.stream import read_rows
from jaxfdd.model.logs.log import assumptions_of, held_by_reader

PLANT = lag()


def wide(cells):
    return "time,y,u\n" + "".join(f"{t},0.{t + 1},{cell}\n" for t, cell in enumerate(cells))


def long(cells):
    lines = [f"{t},y,0.{t + 1},Good\n" + f"{t},u,{cell}\n" * bool(cell) for t, cell in enumerate(cells)]
    return "time,tag,value,quality\n" + "".join(lines)


@pytest.mark.parametrize(
    ("text", "held", "missing", "said"),
    [
        (wide(["1", "1", "2", "", "", "3", "3"]), [1, 1, 2, 2, 2, 3, 3], [3, 4], "missing in 2 row"),
        (wide(["1", "1", "2", "Bad", "3", "3"]), [1, 1, 2, 2, 3, 3], [3], r"\(it reads Bad\)"),
        (wide(["1", "", "", "2", "", "", "3"]), [1, 1, 1, 2, 2, 2, 3], [], "taken to mean no change"),
        (long(["1,Good", "2,Good", "", "0,Bad", "", "3,Good", ""]), [1, 2, 2, 2, 2, 3, 3], [3, 4], "missing in 2 row"),
    ],
)
def test_an_input_is_missing_from_a_lost_value_up_to_the_next(tmp_path, text, held, missing, said):
    (path := tmp_path / "log.csv").write_text(text)
    with pytest.warns(UserWarning, match=said):
        log = fdd.read_log(path, PLANT)
    assert log.u[:, 0].tolist() == held
    assert np.flatnonzero(held_by_reader(PLANT, log)).tolist() == missing
    assert np.flatnonzero(held_by_reader(PLANT, log[2:])).tolist() == [row - 2 for row in missing]

    with warnings.catch_warnings(action="ignore"):
        rows = list(read_rows([text.encode()], PLANT))
    assert [row.u[0] for row in rows] == held
    assert [number for number, row in enumerate(rows) if row.missing[0]] == missing


def test_an_input_is_unknown_before_its_first_value(tmp_path):
    (path := tmp_path / "log.csv").write_text(long(["", "", "", "1,Good", ""]))
    with pytest.warns(UserWarning, match="missing in 3 row"):
        assert held_by_reader(PLANT, fdd.read_log(path, PLANT))[:, 0].tolist() == [True] * 3 + [False] * 2


def test_a_log_keeps_its_readers_warnings_even_if_they_are_not_shown(tmp_path):
    (path := tmp_path / "log.csv").write_text("y,u\n0.1,1\n0.2,1\n")
    with warnings.catch_warnings(action="ignore"):
        [assumption] = assumptions_of(fdd.read_log(path, PLANT)[1:])
    assert "has no time column" in assumption


def test_an_input_without_any_value_is_refused():
    with pytest.raises(fdd.InputError, match="no value of the input u"):
        fdd.tune(PLANT, fdd.Log(y=np.zeros(30), u=np.full(30, np.nan)))
