"""Random tables in random forms, whole and damaged. JAXFDD_LOG_FORMS=2000 makes the slow search longer."""

import io
import os

import hypothesis
import numpy as np
import pytest

import jaxfdd as fdd
from benchmarks.io import fuzz_logs, log_forms
from jaxfdd.io.stream import read_rows

MANY = int(os.environ.get("JAXFDD_LOG_FORMS", 500))


@pytest.mark.parametrize("examples", [120, pytest.param(MANY, marks=pytest.mark.slow)])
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


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_setting_that_lists_the_signals_is_no_header_of_a_long_table_of_its_width(tmp_path):
    settings = "Rate,1\nSignals,pump,upper,lower\nGain,1,10,0.5\n\nwhen,tag,value,count\n"
    rows = [f"2026-01-31 23:59:5{k},{tag},{k + 0.5},{k}\n" for k in range(4) for tag in ("pump", "upper", "lower")]
    (tmp_path / "log").write_text(settings + "".join(rows))
    assert fdd.read_log(tmp_path / "log", log_forms.PLANT).y[:, 1].tolist() == [0.5, 1.5, 2.5, 3.5]
    # A stream must decide before it has seen every tag.
    streamed = read_rows(io.BytesIO((tmp_path / "log").read_bytes()), log_forms.PLANT)
    assert [row.y[1] for row in streamed] == [0.5, 1.5, 2.5, 3.5]
