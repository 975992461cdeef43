"""`jaxfdd identify`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from jaxfdd.cli import options
from jaxfdd.cli.loading import set_up
from jaxfdd.cli.log_options import reads_logs
from jaxfdd.errors import InputError
from jaxfdd.files import check_writable, to_json
from jaxfdd.io.identifying import identify as identify_plant
from jaxfdd.io.linear_plants import save_plant


@reads_logs
def identify(
    reading: dict[str, Any],
    logs: Annotated[list[Path], typer.Argument(metavar="LOG...", help="Logs of the healthy plant.")],
    outputs: Annotated[str, typer.Option(metavar="NAMES", help="Comma-separated: the signals to watch.")],
    out: Annotated[Path, typer.Option(metavar="FILE", help="The JSON file to write. Every command takes it as PLANT.")],
    inputs: Annotated[str, typer.Option(metavar="NAMES", help="Comma-separated: the signals that drive them.")] = "",
    fault: Annotated[
        list[str] | None, typer.Option(metavar="NAME=LOG", help="A log with that fault in every row. Repeatable.")
    ] = None,
    order: Annotated[int | None, typer.Option(help="The number of states.  [default: chosen on held-out rows]")] = None,
    feedthrough: Annotated[
        bool | None, typer.Option(help="Whether inputs act within a row.  [default: unless the logs show feedback]")
    ] = None,
    dt: Annotated[float | None, typer.Option(help="The time between rows.  [default: the logs' own]")] = None,
    json: options.Json = False,
) -> None:
    """Find a linear plant from healthy logs alone, ready to monitor."""
    examples: dict[str, list[Path]] = {}
    for name, _, path in (text.partition("=") for text in fault or []):
        if not name.strip() or not path:
            raise InputError(f"--fault needs NAME=LOG, as in fouling=march.csv, not {name + _ + path!r}.")
        examples.setdefault(name.strip(), []).append(Path(path))
    check_writable(out)
    if out.resolve() in [path.resolve() for own in (logs, *examples.values()) for path in own]:
        raise InputError(f"{out} is named twice, and would be overwritten. Choose another name for the output.")
    if out.suffix != ".json":
        raise InputError(f"--out must end in .json, by which other commands know the file, but is {out}.")
    set_up(float32=False)
    result = identify_plant(
        logs,
        *([name.strip() for name in text.split(",") if name.strip()] for text in (outputs, inputs)),
        faults=examples,
        order=order,
        feedthrough=feedthrough,
        dt=dt,
        name=out.stem,
        progress=True,
        **reading,
    )
    save_plant(out, result.plant)
    print(to_json(result.to_dict()) if json else f"{result}\n\nWrote {out}. Every command takes it as PLANT.")
