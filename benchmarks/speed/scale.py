"""How time and memory grow with cores, runs and rows. Each function yields (label, figures)."""

import contextlib
import functools
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from problems import problem
from racing import race

import jaxfdd as fdd
from jaxfdd.numerics.devices import on_cpu


def _filtering(runs, rows):
    model = problem(5)
    return functools.partial(fdd.run_batch, fdd.EKF(model.plant), *model.logs(runs, rows), save=["log_likelihood"])


def _campaign(runs, duration):
    scenario = fdd.plants.three_tank_scenario().replace(duration=duration, onset=0.625 * duration)
    return functools.partial(fdd.campaign, fdd.Monitor(fdd.plants.three_tank()), scenario, runs=runs)


def _on_cores(cores, function):
    """Call `function` with every thread of this process, XLA's too, confined to `cores`."""

    def confine(allowed):
        for thread in Path("/proc/self/task").iterdir():
            with contextlib.suppress(ProcessLookupError):  # A worker that has just ended.
                os.sched_setaffinity(int(thread.name), allowed)

    usual = os.sched_getaffinity(0)
    confine(cores)
    try:
        return function()
    finally:
        confine(usual)


def cores(options):
    """Two cores against one. Linux only."""
    usable = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
    if not on_cpu() or len(usable) < 2:
        return
    for label, work, steps in [
        ("run_batch", _filtering(8192, 200), 8192 * 200),
        ("campaign", _campaign(384, 400), 384 * 4001),
    ]:
        contenders = {f"{count} core(s)": functools.partial(_on_cores, usable[:count], work) for count in (2, 1)}
        yield label, race(contenders, steps, options.turns)


def growth(options):
    """The time for ten times the work. Times are per call."""
    monitor = fdd.Monitor(fdd.plants.three_tank())
    log = fdd.simulate(monitor.plant, fdd.plants.three_tank_scenario().replace(duration=20_000))
    pairs = {
        "run_batch, runs": (_filtering(2048, 200), _filtering(20_480, 200)),
        "run_batch, rows": (_filtering(2048, 200), _filtering(2048, 2000)),
        "campaign, runs": (_campaign(192, 40), _campaign(1920, 40)),
        "campaign, rows": (_campaign(192, 40), _campaign(192, 400)),
        "diagnose, rows": [functools.partial(fdd.diagnose, monitor, log[:rows]) for rows in (20_000, 200_000)],
    }
    for label, (small, large) in pairs.items():
        yield label, race({"1x": small, "10x": large}, 1, options.turns)


# A child's peak memory starts from its parent's, so each command is launched by a process that holds nothing.
_LAUNCHER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * (1 if sys.platform == "darwin" else 1024))
"""


def command(folder, *arguments, version=None):
    """The wall time and peak memory of a command whose compilation cache is in `folder`."""
    environment = {**os.environ, "XDG_CACHE_HOME": folder, **({"PYTHONPATH": str(version)} if version else {})}
    # An installed package has its bytecode, and a checkout must be allowed to keep its own.
    for name in ("JAX_COMPILATION_CACHE_DIR", "PYTHONDONTWRITEBYTECODE"):
        environment.pop(name, None)
    line = [sys.executable, "-c", _LAUNCHER, sys.executable, "-m", "jaxfdd", *map(str, arguments)]
    start = time.perf_counter()
    peak = int(subprocess.check_output(line, env=environment, cwd=folder))
    return {"seconds": round(time.perf_counter() - start, 2), "peak_gb": round(peak / 1e9, 2)}


def first_result(options):
    """Whole commands on the three tanks, from an empty compilation cache and then again."""
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder, "log.csv")
        for arguments in [
            ("simulate", "three-tank", "--fault", "actuator:q1=1.75e-5@250", "--out", log),
            ("diagnose", "three-tank", log),
            ("campaign", "three-tank"),
        ]:
            yield arguments[0], {call: command(folder, *arguments) for call in ("first", "second")}


def memory(options):
    """A campaign of a million runs of 100 rows, and a diagnosis of a million rows with a fault near their end."""
    with tempfile.TemporaryDirectory() as folder:
        log, short = (
            Path(folder, "log.csv"),
            ("--fault", "actuator:q1", "--duration", 9.9, "--out", Path(folder, "campaign")),
        )
        command(
            folder, "simulate", "three-tank", "--duration", 99_999.9, "--fault", "sensor:L1=0.03@99000", "--out", log
        )
        yield "diagnose", {"1,000,000 rows": command(folder, "diagnose", "three-tank", log)}
        yield "campaign", {"1,000,000 runs": command(folder, "campaign", "three-tank", "--runs", 1_000_000, *short)}
