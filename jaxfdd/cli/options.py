"""Arguments and options that several commands share."""

import re
from pathlib import Path
from typing import Annotated

import typer

from jaxfdd.errors import InputError, position
from jaxfdd.filters.gaussian import CKF, EKF, UKF
from jaxfdd.filters.wrapping import FilterKind
from jaxfdd.simulation.injections import Drawn, Dropout, Injection, Intermittent, Ramp, Step, Stuck, Uniform

PlantName = Annotated[
    str,
    typer.Argument(
        metavar="PLANT", help="A catalogue name, a Python file that defines `plant`, or a file from identify."
    ),
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]
Float32 = Annotated[bool, typer.Option("--float32", help="Compute in float32 instead of float64.")]
Duration = Annotated[float | None, typer.Option(metavar="T", help="The length of a run, in the plant's time unit.")]
Seed = Annotated[int, typer.Option(metavar="S", help="Fixes every random number.")]
OutFolder = Annotated[Path | None, typer.Option("--out", metavar="DIR", help="A folder to store the results in.")]
FalseAlarmTime = Annotated[
    float | None, typer.Option(metavar="T", help="The mean time between false alarms.  [default: 1e7 rows]")
]
Horizon = Annotated[float | None, typer.Option(metavar="T", help="Forecast this far ahead, and warn of limits.")]
Tuned = Annotated[Path | None, typer.Option(metavar="FILE", help="Apply a tuning from `jaxfdd tune`.")]
FilterName = Annotated[str, typer.Option("--filter", metavar="ekf|ukf|ckf", help="The monitor's filter.")]

FAULT_SYNTAX = (
    "NAME[=SHAPE][@ONSET[+DURATION]], as in actuator:q1=1.75e-5@250. SHAPE is a size, ramp(RATE), "
    "intermittent(SIZE,PERIOD), stuck, stuck(VALUE) or dropout. A number may be a range LOW..HIGH to draw from."
)

_FILTERS = {"ekf": EKF, "ukf": UKF, "ckf": CKF}
_FAULT = re.compile(r"(?P<name>[^=@]+)(=(?P<shape>[^@]+))?(@(?P<onset>.+?)((?<![eE])\+(?P<duration>.+))?)?")


def parse_filter(name: str) -> FilterKind:
    """The filter class for --filter."""
    position(name.lower(), list(_FILTERS), "filter")
    return _FILTERS[name.lower()]


def parse_faults(text: str) -> list[Injection]:
    """The simultaneous injections in one --fault, which commas separate."""
    # Not the commas within brackets, as in "parameter:A[0,1]".
    return [_parse_fault(part.strip()) for part in re.split(r",(?![^()]*\)|[^\[\]]*\])", text)]


def _parse_fault(text: str) -> Injection:
    unreadable = InputError(f"Cannot read --fault {text!r}. Write {FAULT_SYNTAX}")

    def drawn(number: str) -> Drawn:
        try:
            ends = [float(end) for end in number.split("..", 1)]
        except ValueError:
            raise unreadable from None
        return ends[0] if len(ends) == 1 else Uniform(ends[0], ends[1])

    if not (match := _FAULT.fullmatch(text)):
        raise unreadable
    name = match["name"].strip()
    timing = {key: drawn(match[key]) for key in ("onset", "duration") if match[key]}
    match re.split(r"[(,]", (match["shape"] or "").replace(" ", "").lower().removesuffix(")")):
        case [""]:
            return Step(name, **timing)
        case ["stuck"]:
            return Stuck(name, **timing)
        case ["stuck", place]:
            return Stuck(name, at=drawn(place), **timing)
        case ["dropout"]:
            return Dropout(name, **timing)
        case ["ramp", rate]:
            return Ramp(name, drawn(rate), **timing)
        case ["intermittent", size, period] if isinstance(every := drawn(period), float):
            return Intermittent(name, drawn(size), period=every, duty=0.5, **timing)
        case [size]:
            return Step(name, drawn(size), **timing)
    raise unreadable
