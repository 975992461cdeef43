"""`jaxfdd simulate`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from jaxfdd.cli import options
from jaxfdd.cli.loading import load
from jaxfdd.errors import raise_on_failure
from jaxfdd.files import check_writable
from jaxfdd.io.logs import write_log
from jaxfdd.simulation.simulate import simulate as simulate_run


def simulate(
    name: options.PlantName,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The CSV file to write.")],
    fault: Annotated[
        list[str] | None, typer.Option(metavar="SPEC", help=f"{options.FAULT_SYNTAX} Repeat it for several at once.")
    ] = None,
    duration: options.Duration = None,
    seed: options.Seed = 0,
    tuned: options.Tuned = None,
    float32: options.Float32 = False,
) -> None:
    """Write the log of one simulated run."""
    check_writable(out)
    plant, scenario = load(name, tuned=tuned, float32=float32, duration=duration)
    if fault:
        scenario = scenario.replace(faults=[injection for text in fault for injection in options.parse_faults(text)])
    log = simulate_run(plant, scenario, seed=seed)
    raise_on_failure(log.status, log.t, "The simulation")
    write_log(out, log, plant)
    print(f"Wrote {len(log):,} rows to {out}; injected: {', '.join(log.faults) or 'no fault'}.", file=sys.stderr)
