"""Real rigs: their plants as a user would first write them, and which recordings to tune on and to score."""

import argparse
import functools
import itertools
import os
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import jaxfdd as fdd
from benchmarks.rigs import models, turbine
from benchmarks.rigs.aircraft import aircraft
from benchmarks.rigs.scoring import Split, Trial

# As shares of a log.
ONSETS = (0.2, 0.35, 0.5, 0.65, 0.8)
# The flights' labels trail the real failure by up to 0.6 s.
_LABEL_SLACK = 1.0
# The servo's pulses last half a second and come every second. Each is judged from this long before it.
_BEFORE_PULSE = 0.25


def with_steps(
    plant: fdd.Plant, name: str, log: fdd.Log, fault: fdd.Fault, sizes: Iterable[float], onsets=ONSETS
) -> list[Trial]:
    """Copies of the healthy `log` with a step in `fault`, of each size at each onset. The library adds none of them."""
    trials = []
    for size, onset in itertools.product(sizes, log.t[(np.array(onsets) * len(log)).astype(int)]):
        step = size * (log.t >= onset)
        y = log.y.copy()
        u = log.u.copy()
        if fault.category == "sensor":
            y[:, plant.outputs.index(fault.target)] += step
        elif fault.category == "actuator":
            # The plant really got the recorded input, so the command must have been another.
            real = u[:, (place := plant.inputs.index(fault.target))]
            u[:, place] = real / (1 + step) if fault.kind == "gain" else real - step
        else:  # The cell's series resistance, which acts on its voltage alone.
            y[:, 0] += step * u[:, 0]
        trials.append(Trial(f"{name} {size:+g} at {onset:g}", fdd.Log(t=log.t, y=y, u=u), fault.name, float(onset)))
    return trials


def with_faults(plant: fdd.Plant, name: str, log: fdd.Log, onsets) -> list[Trial]:
    """The healthy `log`, and copies with a step of the declared size in each fault, of either sign."""
    trials = [Trial(name, log)]
    for fault in plant.faults:
        trials += with_steps(plant, name, log, fault, (float(fault.size), -float(fault.size)), onsets)
    return trials


def _each_against_the_others(
    plant: fdd.Plant, fit: tuple[str, ...], paths: list[Path], tuned: int, onsets=ONSETS
) -> Iterator[Split]:
    """Tune on each of the first `tuned` logs in turn."""
    logs = {path.stem: fdd.read_log(path, plant) for path in paths}
    for own in list(logs)[:tuned]:
        trials = [trial for name, log in logs.items() if name != own for trial in with_faults(plant, name, log, onsets)]
        yield Split(plant, fit, [logs[own]], trials)


def tanks(data: Path) -> Iterator[Split]:
    """Each of the two records is scored after tuning on the other."""
    paths = [data / "cascaded-tanks" / f"{name}.csv" for name in ("estimation", "validation")]
    return _each_against_the_others(models.cascaded_tanks(), ("Q", "R", "k1", "k2", "k3", "k4"), paths, 2)


def cell(data: Path) -> Iterator[Split]:
    """Tuned on one drive cycle, and scored on three others."""
    paths = [data / "cell" / f"{name}.csv" for name in ("dst-80", "dst-50", "fuds-80", "us06-80")]
    return _each_against_the_others(models.cell(data / "cell" / "ocv.csv"), ("Q", "R", "R0", "R1", "tau"), paths, 1)


def tclab(data: Path) -> Iterator[Split]:
    """The step test is scored after tuning on the sine test, and the other way round."""
    paths = sorted((data / "tclab").glob("*.csv"))
    return _each_against_the_others(fdd.plants.tclab(), ("Q", "R", "Ua", "Uc", "CH", "CS"), paths, 2)


def leak(data: Path) -> Iterator[Split]:
    """Tuned on the first 55 rows, from the parameters of the rig's author. The tap is opened at 61 s."""
    plant = fdd.plants.leak_rig().replace(params={"a1": 0.0247, "a2": 0.0248, "b1": 0.0306, "b3": 0.0306})
    log = fdd.read_log(data / "leak-rig" / "leak.csv", plant)
    yield Split(plant, ("Q", "R", "a1", "a2", "b1", "b3"), [log[:55]], [Trial("leak", log, "parameter:leak2", 61.0)])


def flights(data: Path, folds: int = 4) -> Iterator[Split]:
    """Each flight is scored after tuning Q and R on the healthy rows of other flights with the same instruments."""
    labels = pd.read_csv(data / "flights" / "labels.csv").fillna({"onset": np.inf})
    for pitot, group in labels.groupby("pitot"):
        plant = aircraft(pitot)
        trials = [
            Trial(
                file,
                fdd.read_log(data / "flights" / file, plant),
                fault if onset < np.inf else None,
                onset,
                _LABEL_SLACK,
            )
            for file, fault, onset in zip(group.file, group.fault, group.onset, strict=True)
        ]
        for fold in range(folds):
            others = [trial for number, trial in enumerate(trials) if number % folds != fold]
            healthy = [trial.log[: np.searchsorted(trial.log.t, trial.onset - trial.slack)] for trial in others]
            yield Split(plant, ("Q", "R"), healthy, trials[fold::folds])


def cold_cell(data: Path, cycles=("dst-80", "fuds-80")) -> Iterator[Split]:
    """The cell at 0 °C, where its resistance varies with the charge and the current."""
    paths = [data / "cold-cell" / f"{name}.csv" for name in cycles]
    plant = models.cell(data / "cold-cell" / "ocv.csv")
    return _each_against_the_others(plant, ("Q", "R", "R0", "R1", "tau"), paths, 1, np.linspace(0.1, 0.88, 15))


def tclab_other_days(data: Path) -> Iterator[Split]:
    """Only the noise is tuned, on two logs. Three of other days are scored, with a sensor that reads 2.5 °C low."""
    plant = fdd.plants.tclab()
    trials = []
    for path in sorted((data / "tclab-other-days").glob("*.csv")):
        log = fdd.read_log(path, plant)
        trials.append(Trial(path.stem, log))
        for sensor in ("sensor:T1", "sensor:T2"):
            trials += with_steps(plant, path.stem, log, plant.fault(sensor), [-2.5])
    healthy = [fdd.read_log(path, plant) for path in sorted((data / "tclab").glob("*.csv"))]
    yield Split(plant, ("Q", "R"), healthy, trials)


def servo(data: Path) -> Iterator[Split]:
    """The logged input holds 13 real pulses of force. Less those, or a fifth of them, they are an actuator's faults."""
    plant = models.servo()
    log = fdd.read_log(data / "servo" / "pulses.csv", plant)
    pulses = pd.read_csv(data / "servo" / "pulses.csv")["pulse"].to_numpy()
    onsets = log.t[np.diff(pulses, prepend=0) > 0]
    edges = [*(onsets - _BEFORE_PULSE), np.inf]
    trials = [Trial("pulses", log)]
    for share in (1, 0.2):
        commanded = fdd.Log(t=log.t, y=log.y, u=log.u - share * pulses[:, None])
        for onset, window in zip(onsets, itertools.pairwise(edges), strict=True):
            trials.append(Trial(f"pulse × {share} at {onset:g}", commanded, "actuator:vir", onset, window=window))
    healthy = fdd.read_log(data / "servo" / "healthy.csv", plant)
    yield Split(plant, ("Q", "R", "M", "Fv", "Fc", "offset"), [healthy], trials)


def air_handler(data: Path) -> Iterator[Split]:
    """Tuned on three days of summer, and scored on whole days of winter and spring, and on three with a real leak."""
    plant = models.air_handler()
    logs = {path.stem: fdd.read_log(path, plant) for path in sorted((data / "air-handler").glob("*.csv"))}
    trials = [Trial(day, log) for day, log in logs.items() if day.startswith("2009")]
    trials += [Trial(day, log, "parameter:valve_leak", 0.0) for day, log in logs.items() if day.startswith("2007")]
    fit = ("Q", "R", "leak", "opening", "mixing_time", "fan_heat", "heating", "cooling", "water", "coil_time")
    yield Split(plant, fit, [log for day, log in logs.items() if day.startswith("2008")], trials)


def wind_turbine(data: Path) -> Iterator[Split]:
    """Simulated. Tuned on one run, and scored on runs with another power coefficient and shear."""
    plant = turbine.turbine()
    weathers = list(itertools.product((0.8, 0.9, 1.0, 1.1), (0.0, 0.02, 0.04, 0.06)))
    trials = [Trial(f"cp, shear = {each}", turbine.run(plant, *each, seed)) for seed, each in enumerate(weathers, 1)]
    onset = 17.0
    faults = [fdd.Stuck(f"stuck:{name}", onset=onset) for name in turbine.TWINS[::2]]
    faults += [fdd.Step(f"sensor:{name}", 0.15, onset=onset) for name in turbine.TWINS[1::2]]
    for seed, (fault, weather) in enumerate(zip(faults, weathers[3:], strict=False), 100):
        trials.append(Trial(fault.fault, turbine.run(plant, *weather, seed, [fault]), fault.fault, onset))
    yield Split(plant, ("Q", "R"), [turbine.run(plant, 0.9, 0.03, seed=0)], trials)


# The monitor's priors were chosen on these. The choice of an uncertainty was settled on all but the turbine.
CHOSEN_ON = {"flights": flights, "tanks": tanks, "cell": cell, "tclab": tclab, "leak": leak}
RIGS = CHOSEN_ON | {
    "cold-cell": cold_cell,
    "cold-cell-reversed": functools.partial(cold_cell, cycles=("fuds-80", "dst-80")),
    "tclab-other-days": tclab_other_days,
    "servo": servo,
    "air-handler": air_handler,
    "turbine": wind_turbine,
}


def add_options(parser: argparse.ArgumentParser) -> None:
    """The options that `tuned_splits` reads."""
    data = os.environ.get("JAXFDD_DATA")
    parser.add_argument("--data", type=Path, default=data, required=not data, help="default: $JAXFDD_DATA")
    parser.add_argument("--only", nargs="+", choices=list(RIGS), default=list(RIGS))
    parser.add_argument("--tunings", type=Path, help="a folder to keep the tunings in, and to take them from")


def tuned_splits(options: argparse.Namespace) -> Iterator[tuple[str, Split]]:
    """Each rig's name with each of its splits, whose plant is tuned."""
    for rig in options.only:
        for number, split in enumerate(RIGS[rig](options.data)):
            file = options.tunings and options.tunings / f"{rig}-{number}.json"
            if file and file.exists():
                yield rig, split._replace(plant=fdd.load_tuning(file, split.plant))
                continue
            tuning = fdd.tune(split.plant, split.healthy, fit=split.fit, sensitivity=False)
            if file:
                fdd.save_tuning(file, tuning)
            yield rig, split._replace(plant=tuning.plant)
