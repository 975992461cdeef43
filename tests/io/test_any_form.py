"""Random tables in random forms, whole and damaged."""

import io

import hypothesis
import numpy as np
import pytest

import jaxfdd as fdd
from benchmarks.io import fuzz_logs, log_forms
from jaxfdd.io.stream import read_rows


@pytest.mark.parametrize("examples", [120, pytest.param(2000, marks=pytest.mark.slow)])
@pytest.mark.filterwarnings("error::UserWarning")
def test_a_table_written_in_any_form_reads_back_the_same(tmp_path, examples):
    @hypothesis.seed(examples)
    @hypothesis.settings(
        max_examples=examples, deadline=None, database=None, suppress_health_check=list(hypothesis.HealthCheck)
    )
    @hypothesis.given(log_forms.forms())
    def reads_back(form):
        (tmp_path / "log").write_bytes(data := form.packed(form.saved(form.rows)))
        log = fdd.read_log(tmp_path / "log", log_forms.PLANT, **form.options)
        # openpyxl writes 16 digits.
        expected = (
            np.vectorize(lambda value: float(f"{value:.16g}"))(form.expected) if form.kind == "xlsx" else form.expected
        )
        np.testing.assert_array_equal(np.column_stack([log.t, log.u, log.y]), expected)
        if form.streams:
            rows = list(read_rows(io.BytesIO(data), log_forms.PLANT, **form.options))
            np.testing.assert_array_equal([[row.t, *row.u, *row.y] for row in rows], expected)
            assert [row.stamp for row in rows] == [log.stamp(t) for t in log.t]

    reads_back()


def test_a_damaged_log_gives_a_sound_result_or_an_input_error(tmp_path):
    counts = fuzz_logs.fuzz(seed=0, examples=120, path=tmp_path / "log")
    assert 0 < counts["file"] < counts["tried"] and 0 < counts["stream"] < counts["tried"]
