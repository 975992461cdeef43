"""Each paper's method beside the default monitor, on that paper's plant and on the same runs.

    python -m benchmarks.papers.beside_monitor [paper ...] [--runs N] [--pictures DIR]

Three of the papers estimate a fault and raise no alarm. The rules that turn their estimates into one are ours, and are
the blocks in this file. The pages in docs/papers discuss the tables.
"""

import argparse
import itertools
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxfdd as fdd
from benchmarks.papers import ckf_bank, fusion_setup, prognosis, three_tank
from jaxfdd.display import number

NAMING_LEAD = np.log(99)  # In log-likelihood. The monitor too names a fault at 99 %.


class Alarm(NamedTuple):
    alarm: jax.Array
    status: jax.Array
    named: jax.Array | None = None


class OneFaultFilters(fdd.Block):
    """Filters that carry one fault each. It alarms when an estimate is `threshold` of its deviations from zero.

    The fault is named once its filter has explained the rows since then much better than any other.
    """

    plant: fdd.Plant
    detectors: tuple[fdd.DriftDetector, ...]
    threshold: float

    def init(self):
        return [detector.init() for detector in self.detectors], jnp.zeros(len(self.detectors))

    def step(self, state, y, u=None, t=None):
        steps = [each.step(own, y, u, t) for each, own in zip(self.detectors, state[0], strict=True)]
        rows = jax.tree.map(lambda *parts: jnp.stack(parts), *(row for _, row in steps))
        alarm = rows.statistic.max() > self.threshold
        fits = jnp.where(alarm, state[1] + rows.estimate.log_likelihood, 0)
        named = jnp.sum(fits[None, :] > fits[:, None] - NAMING_LEAD, axis=1) == 1
        return ([own for own, _ in steps], fits), Alarm(alarm, rows.status.max(), named)


class EveryDrift(fdd.DriftDetector):
    """Names each fault whose estimate is past the threshold."""

    @property
    def fault_names(self):
        return self.states

    def step(self, state, y, u=None, t=None):
        state, row = fdd.DriftDetector.step(self, state, y, u, t)
        return state, Alarm(row.alarm, row.status, row.drifting)


class MeanForecast(fdd.Block):
    """Tian, Cao and Chen's warning: the noise-free path of the filter's estimate passes the limit on T."""

    plant: fdd.Plant
    filter: fdd.Block

    def init(self):
        return self.filter.init()

    def step(self, state, y, u=None, t=None):
        state, estimate = self.filter.step(state, y, u, t)

        def advance(carry, ahead):
            x = self.plant.advance(carry[0], u, t + ahead * self.plant.dt)
            return (x, jnp.fmax(carry[1], x[1])), None

        (_, highest), _ = jax.lax.scan(advance, (estimate.mean, estimate.mean[1]), jnp.arange(float(prognosis.HORIZON)))
        return state, Alarm(highest > prognosis.LIMIT, estimate.status)


class WarningAsAlarm(fdd.Block):
    """A forecaster whose warning is scored, and not its monitor's alarm."""

    plant: fdd.Plant
    forecaster: fdd.Forecaster

    def init(self):
        return self.forecaster.init()

    def step(self, state, y, u=None, t=None):
        state, outlook = self.forecaster.step(state, y, u, t)
        return state, Alarm(outlook.warning, outlook.status)


def three_tanks(each):
    plant, scenario = fdd.plants.three_tank(), fdd.plants.three_tank_scenario()
    # The values of β that did best under noise.
    filters = [three_tank.paper_filter(name, 10 if "sensor" in name else 30) for name in plant.fault_names]
    rule = OneFaultFilters(plant, tuple(map(fdd.DriftDetector, filters)), 5.0)
    yield fdd.compare({"monitor": plant, "one-fault filters": rule}, scenario, runs=6 * each)


def reactor_bank(each):
    plant, drawn = fdd.plants.jacketed_cstr(), fdd.plants.jacketed_cstr_scenario()
    methods = {"monitor": fdd.Monitor(plant), "RMSE rule": ckf_bank.banks(plant)["RMSE rule"]}
    cases = [[fdd.Step(step.fault, ckf_bank.SIZE) for step in case] for case in drawn.cases]
    assumed = drawn.replace(cases=cases, onset=ckf_bank.ONSET_ROW * plant.dt, P0=0.0)
    for scenario in (assumed, drawn):
        yield fdd.compare(methods, scenario, runs=8 * each, thresholds=dict.fromkeys(methods, ()))


def deaerator(each):
    plant = fdd.plants.deaerator()
    methods = {
        "monitor": plant,
        "signature table": fdd.plants.deaerator_table(),
        "CUSUM": fdd.FeedbackSPRT(fdd.EKF(plant)),
    }
    yield fdd.compare(methods, fdd.plants.deaerator_scenario(), runs=8 * each, thresholds={"monitor": ()})


def quadruple_tank(each):
    plant, scenario = fdd.plants.quadruple_tank(), fdd.plants.quadruple_tank_scenario()
    wide = fdd.augment(plant, [fdd.ParameterFault(f"leak{tank}", 0.05) for tank in "1234"], variance=0.003**2)
    methods = {"monitor": plant, "UKF with leaks": EveryDrift(fusion_setup.paper_ukf(wide), direction="up")}
    faults = [*scenario.cases, fdd.Step("sensor:h1", -1.0)]
    yield fdd.compare(methods, scenario, runs=4 * each, faults=faults, thresholds={"monitor": ()})


def reactor_prognosis(each):
    plant, scenario = fdd.plants.cstr(), fdd.plants.cstr_scenario()
    monitor, faukf = fdd.Monitor(plant), prognosis.paper_filter(prognosis.filter_plant("C"), "FAUKF")
    methods = {
        "monitor's forecast": WarningAsAlarm(plant, fdd.Forecaster(monitor, prognosis.HORIZON * plant.dt)),
        "FAUKF's forecast": MeanForecast(faukf.plant, faukf),
    }
    # The first of the paper's faults cools the reactor, and so has no warning.
    yield fdd.compare(methods, scenario, runs=4 * each, faults=scenario.cases[1:])


# With the default number of runs for each case.
PAPERS = {
    "three-tank": (three_tanks, 32),
    "ckf-bank": (reactor_bank, 8),
    "deaerator": (deaerator, 8),
    "fusion": (quadruple_tank, 8),
    "prognosis": (reactor_prognosis, 8),
}


def figures(method, curve):
    """One method's column of the table."""

    def total(key):
        counts = [case[key] for case in method["faults"].values()]
        return "-" if None in counts else f"{sum(counts)} of {sum(case['runs'] for case in method['faults'].values())}"

    def delays(case):
        return number(case["delay_median"]) + (
            "" if case["isolated"] is None else f" / {number(case['naming_delay_median'])}"
        )

    column = {
        "Threshold": number(method["threshold"]),
        "Runs that failed": str(method["failed"]),
        "Healthy runs that alarmed": f"{method['healthy']['false_alarms']} of {method['healthy']['runs']}",
        "Detected": total("detected"),
        "Named right first time": total("isolated"),
        "Named right at the last row": total("right_at_end"),
        **{f"`{name}`": delays(case) for name, case in method["faults"].items()},
    }
    quiet = list(itertools.takewhile(lambda point: point["false_alarms"] == 0, reversed(curve)))
    [own] = [point for point in curve if point["threshold"] == method["threshold"]]
    column["All faults, to the alarm"] = number(own["delay_median"])
    if quiet and len(curve) > 1:
        lowest = f"{number(quiet[-1]['delay_median'])}, at {number(quiet[-1]['threshold'])}"
        column["The same at the lowest threshold with no false alarm"] = lowest
    return column


def table(result):
    """In Markdown, with a column per method. Delays are medians, to the alarm / to the name."""
    data = result.to_dict()
    columns = {name: figures(method, data["curves"][name]) for name, method in data["methods"].items()}
    items = dict.fromkeys(item for column in columns.values() for item in column)
    rows = [[item, *(column.get(item, "-") for column in columns.values())] for item in items]
    lines = [[f"Delays in {data['time_unit']}", *columns], ["---"] * (len(columns) + 1), *rows]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("papers", nargs="*", metavar="paper", help=f"some of {', '.join(PAPERS)}; by default all")
    parser.add_argument("--runs", type=int, help="for each fault and the healthy case; by default 8 or 32")
    parser.add_argument("--pictures", type=Path, metavar="DIR", help="save delay against false alarms here")
    arguments = parser.parse_args()
    if unknown := set(arguments.papers) - set(PAPERS):
        parser.error(f"no such paper: {', '.join(sorted(unknown))}")
    jax.config.update("jax_enable_x64", True)
    for paper in arguments.papers or PAPERS:
        study, each = PAPERS[paper]
        for count, result in enumerate(study(arguments.runs or each), 1):
            print(f"## {paper}\n\n{result}\n\n{table(result)}\n", flush=True)
            if arguments.pictures:
                arguments.pictures.mkdir(parents=True, exist_ok=True)
                fdd.plots.comparison(result).figure.savefig(arguments.pictures / f"{paper}-{count}.png", dpi=130)


if __name__ == "__main__":
    main()
