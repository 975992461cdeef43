"""Reports: one self-contained HTML page, with the verdict first."""

import base64
import io
import os
from collections.abc import Callable, Iterable
from functools import partial
from importlib import resources
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxfdd.campaigns.results import Campaign
from jaxfdd.diagnosis.results import Diagnosis, calendar_of
from jaxfdd.diagnosis.wording import likeliest_fault
from jaxfdd.display import counted, number
from jaxfdd.errors import InputError
from jaxfdd.files import replacing
from jaxfdd.model.plant import Plant
from jaxfdd.model.wording import described
from jaxfdd.reports import plots
from jaxfdd.reports.diagnosis_plots import close_up
from jaxfdd.tuning.results import Tuning

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PICTURES_OF_A_KIND = 12
_WIDTH, _HEIGHT = 10.0, 2.6  # Inches.
_LEFT, _RIGHT = 1.1, 0.45  # The margins of every picture of a diagnosis, in inches, so that their times line up.
_DPI = 150
_LEAST_SHARE_AHEAD = 0.1  # A forecast that has less of the time axis than this is drawn again, close up.


class Picture(NamedTuple):
    """A picture of a report. `draw` takes the axes as `ax`, and `note` says how to read them."""

    caption: str
    draw: Callable[..., object]
    note: str = ""
    height: float = _HEIGHT


def save_report(path: str | os.PathLike[str], result: Diagnosis | Campaign | Tuning) -> None:
    """Write the HTML page that the commands write: the verdict, tables and pictures, in one file with no script.

    Args:
        path: the file to write. One that exists is replaced.
        result: what `diagnose`, `campaign` or `tune` returned.

    Raises:
        InputError: if `result` is anything else.
    """
    import jinja2

    if isinstance(result, Diagnosis):
        title, pictures, faults = f"Diagnosis of {result.monitor.plant.name}", diagnosis_pictures(result), {}
    elif isinstance(result, Campaign):
        title, pictures = f"Campaign on {result._setup.plant}", _campaign_pictures(result)
        faults = _descriptions(plant) if (plant := getattr(result.monitor, "plant", None)) is not None else {}
    elif isinstance(result, Tuning):
        title, faults = f"Tuning of {result.plant.name}", _descriptions(result.plant)
        pictures = [Picture("The progress of the search", partial(plots.tuning, result))] if result.estimates else []
    else:
        raise InputError(
            f"save_report takes a path, then the result of diagnose, campaign or tune, not {type(result).__name__}."
        )
    images = [(picture, _png(picture, aligned=isinstance(result, Diagnosis))) for picture in pictures]
    template = jinja2.Template(resources.files(__package__).joinpath("page.html").read_text("utf-8"), autoescape=True)
    with replacing(path) as stream:
        stream.write(template.render(title=title, account=result._repr_html_(), faults=faults, images=images))


def _descriptions(plant: Plant) -> dict[str, str]:
    return {fault.name: fault.description for fault in plant.faults if fault.description}


def diagnosis_pictures(result: Diagnosis) -> list[Picture]:
    """The pictures of a diagnosis, those over time first."""

    def some(names: Iterable[str]) -> list[str]:
        return list(dict.fromkeys(names))[:_MOST_PICTURES_OF_A_KIND]

    plant, outlook = result.monitor.plant, result.outlook
    suspects = some(fault.name for event in result.events if (fault := likeliest_fault(event, plant)) is not None)
    limited = [crossing.output for crossing in result.forecasts if crossing.output in plant.outputs]
    ahead = [] if outlook is None else some(limited or plant.outputs)
    live = "The curve is what was known at each moment. The reported size also uses the rows that came later."
    sound = "It is of the true value: a sensor's fault is left out."
    pictures = [
        *(Picture(f"The size of {described(plant, n)}", partial(plots.fault_size, result, n), live) for n in suspects),
        *(Picture(f"The forecast of {name}", partial(plots.forecast, result, name), sound) for name in ahead),
        *(Picture(f"{n}, measured and predicted", partial(plots.measurements, result, n)) for n in some(plant.outputs)),
        Picture("The test for a change", partial(plots.statistic, result), _test_note(result)),
        Picture("Prediction errors", partial(plots.innovations, result), "About 95 % should lie in the band."),
        Picture(
            "Their autocorrelation", partial(plots.whiteness, result), "Bars far outside the band mean model error."
        ),
    ]
    if outlook is not None and np.ptp(outlook.t) < _LEAST_SHARE_AHEAD * (outlook.t[-1] - result.log.t[0]):
        span = close_up(outlook)
        pictures += [Picture(f"The forecast of {n}, close up", partial(_zoomed, result, n, span)) for n in ahead]
    return pictures


def _zoomed(result: Diagnosis, output: str, span: tuple[float, float], ax: "Axes") -> None:
    plots.forecast(result, output, ax).set_xlim(span)


def _test_note(result: Diagnosis) -> str:
    monitor = result.monitor
    threshold, highest = float(monitor.threshold), float(np.max(monitor.inflation.level))
    levels = f" Healthy logs have raised it to as much as {number(highest * threshold)}." if highest > 1 else ""
    window = f"{calendar_of(result).figure(monitor.window)} {monitor.plant.time_unit}"
    note = f"It looks back {window}, and its threshold is {number(threshold)}.{levels}"
    if not (passes := int(np.sum(result.findings.statistic > threshold))):
        return f"{note} It never passed."
    return (
        f"{note} It passed {counted(passes, 'time')}. Each pass starts a search for the cause, and the test begins "
        "anew. An alarm follows only if that cause is not the end of a fault, a wild reading or within a dead zone."
    )


def _campaign_pictures(result: Campaign) -> list[Picture]:
    if not (cases := len(result.to_dict()["faults"])):
        return []
    delays, height = partial(plots.delays, result), 3 + 0.07 * cases
    if not result._setup.faults:
        return [Picture("How soon each fault is detected", delays, height=height)]
    later = "A name can come later than the alarm, and after a wrong one."
    return [
        Picture("How soon each fault is named", delays, later, height),
        Picture("Which name comes first", partial(plots.confusion, result), "In runs.", 2.6 + 0.35 * cases),
    ]


def figure_of(picture: Picture, *, aligned: bool) -> "Figure":
    """A picture, laid out. Those that are `aligned` have the same left and right edges, whatever their labels."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(_WIDTH, picture.height), dpi=_DPI, layout="constrained")
    left, width = _LEFT / _WIDTH, (_WIDTH - _LEFT - _RIGHT) / _WIDTH
    picture.draw(ax=(ax := figure.add_subplot()))
    if aligned:
        figure.draw_without_rendering()
        figure.set_layout_engine("none")
        ax.set_position((left, ax.get_position().y0, width, ax.get_position().height))
    return figure


def _png(picture: Picture, *, aligned: bool) -> str:
    """In base 64."""
    figure_of(picture, aligned=aligned).savefig(data := io.BytesIO(), format="png", dpi=_DPI)
    return base64.b64encode(data.getvalue()).decode()
