"""How well `diagnose` sizes a pump fault with hindsight, and whether false alarms come as often as was asked."""

import argparse

import jax
import numpy as np

import jaxfdd as fdd

PUMP_FAULT, ONSET = 1.75e-5, 250.0


def sizing(plant, scenario, logs):
    monitor = fdd.Monitor(plant)
    faulty = scenario.replace(duration=ONSET + 125, faults=fdd.Step("actuator:q1", PUMP_FAULT, onset=ONSET))
    found = [fdd.diagnose(monitor, fdd.simulate(plant, faulty, run=run)).events for run in range(logs)]
    named = [events[0] for events in found if [event.fault for event in events] == ["actuator:q1"]]
    errors = np.array([(event.size / PUMP_FAULT - 1, event.onset_time - ONSET) for event in named])
    size, onset = np.sqrt(np.mean(errors**2, axis=0))
    print(f"Pump fault, 125 s after its onset: one event of the right name in {len(named)} of {logs} logs.")
    print(f"Rms error: {size:.2%} of the size, {onset:.2f} s in the onset.")


def false_alarms(plant, scenario, runs):
    strict = plant.replace(faults=[type(fault)(fault.target, fault.size, min_size=0) for fault in plant.faults])
    matched = scenario.replace(duration=300, P0=None, Q=None)
    for rows in (1_000, 10_000):
        monitor = fdd.Monitor(strict, false_alarm_time=rows * plant.dt)
        healthy = fdd.campaign(monitor, matched, runs=runs, faults=()).to_dict()["healthy"]
        mean, low, high = np.array([healthy["false_alarm_time"], *healthy["false_alarm_time_interval"]]) / plant.dt
        print(f"Asked for {rows:,} rows between false alarms: {mean:,.0f} (95 % interval {low:,.0f} to {high:,.0f}).")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--logs", type=int, default=50)
    parser.add_argument("--runs", type=int, default=256)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    plant, scenario = fdd.plants.three_tank(), fdd.plants.three_tank_scenario()
    sizing(plant, scenario, options.logs)
    false_alarms(plant, scenario, options.runs)


if __name__ == "__main__":
    main()
