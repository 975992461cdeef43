"""Reports: one self-contained HTML page, with the verdict first."""

import base64
import io
import os
from collections.abc import Callable
from functools import partial
from importlib import resources
from typing import Any

import numpy as np

from jaxfdd.campaigns.results import Campaign
from jaxfdd.diagnosis.diagnose import Diagnosis
from jaxfdd.display import number
from jaxfdd.errors import InputError
from jaxfdd.files import replacing
from jaxfdd.monitor.monitor import Monitor
from jaxfdd.reports import plots
from jaxfdd.tuning.results import Tuning

_MOST_PICTURES_OF_A_KIND = 12
_WIDTH, _HEIGHT = 9.0, 2.6  # Inches.


def save_report(path: str | os.PathLike[str], result: Diagnosis | Campaign | Tuning) -> None:
    """Write the HTML page that the commands write: the verdict, tables and pictures, in one file with no script."""
    import jinja2

    if isinstance(result, Diagnosis):
        title, pictures = f"Diagnosis of {result.monitor.plant.name}", _diagnosis_pictures(result)
    elif isinstance(result, Campaign):
        title, pictures = f"Campaign on {result._setup.plant}", _campaign_pictures(result)
    elif isinstance(result, Tuning):
        title = f"Tuning of {result.plant.name}"
        pictures = {"The progress of the search": _png(partial(plots.tuning, result))}
    else:
        raise InputError(
            f"save_report takes a path, then the result of diagnose, campaign or tune, not {type(result).__name__}."
        )
    template = jinja2.Template(resources.files(__package__).joinpath("page.html").read_text("utf-8"), autoescape=True)
    with replacing(path) as stream:
        stream.write(template.render(title=title, account=result._repr_html_(), pictures=pictures))


def _diagnosis_pictures(result: Diagnosis) -> dict[str, str]:
    suspects = [name for event in result.events for name in list(event.candidates)[:1]]
    outputs, limited = result.monitor.plant.outputs, [crossing.output for crossing in result.forecasts]
    kinds = (
        ("The size of {}", plots.fault_size, suspects),
        ("The forecast of {}", plots.forecast, (limited or outputs) if result.outlook else ()),
        ("{}, measured and predicted", plots.measurements, outputs),
    )
    return {
        **{
            caption.format(name): _png(partial(draw, result, name))
            for caption, draw, names in kinds
            for name in list(dict.fromkeys(names))[:_MOST_PICTURES_OF_A_KIND]
        },
        _test_caption(result.monitor): _png(partial(plots.statistic, result)),
        "Prediction errors: about 95 % should lie in the band": _png(partial(plots.innovations, result)),
        "Their autocorrelation: bars far outside the band mean model error": _png(partial(plots.whiteness, result)),
    }


def _test_caption(monitor: Monitor) -> str:
    threshold, highest = float(monitor.threshold), float(np.max(monitor.inflation.level))
    levels = f", and levels of up to {number(highest * threshold)} from healthy logs" if highest > 1 else ""
    window = f"{monitor.window:g} {monitor.plant.time_unit}"
    return f"The test for a change, over a window of {window}, with the threshold {number(threshold)}{levels}"


def _campaign_pictures(result: Campaign) -> dict[str, str]:
    if not (cases := len(result.confusion())):
        return {}
    return {
        "How soon each fault is named": _png(partial(plots.delays, result), 3 + 0.07 * cases),
        "Which name comes first": _png(partial(plots.confusion, result), 2.6 + 0.35 * cases),
    }


def _png(draw: Callable[..., Any], height: float = _HEIGHT) -> str:
    """What `draw` puts into the `ax` that it is given, in base 64."""
    from matplotlib.figure import Figure

    figure, data = Figure(figsize=(_WIDTH, height), layout="constrained"), io.BytesIO()
    draw(ax=figure.add_subplot())
    figure.savefig(data, format="png", dpi=150)
    return base64.b64encode(data.getvalue()).decode()
