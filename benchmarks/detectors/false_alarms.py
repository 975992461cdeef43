"""The mean time between false alarms that was asked for, beside the one measured on fresh runs of three tanks."""

import jax
import numpy as np

import jaxfdd as fdd

ROWS, RUNS, ASKED = 1000, 500, 100.0

jax.config.update("jax_enable_x64", True)
plant = fdd.plants.three_tank()
exact = fdd.Scenario(duration=(ROWS - 1) * plant.dt)
noisy = exact.replace(R=1.3 * plant.R)


def time_to_alarm(block, ys):
    alarm = np.asarray(fdd.run_batch(block, ys, save=("alarm",)).alarm)
    alarmed = alarm.any(axis=1)
    return plant.dt * np.where(alarmed, alarm.argmax(axis=1) + 1, ROWS).sum() / alarmed.sum()


print(f"Asked for {ASKED:g} s. Measured on {RUNS} runs of {ROWS} rows:")
for label, scenario in (("exact model", exact), ("1.3 times R", noisy)):
    ys = np.stack([fdd.simulate(plant, scenario, seed=1, run=run).y for run in range(RUNS)])
    for kind in (fdd.ChiSquare, fdd.EWMA):
        theory = kind(fdd.EKF(plant), false_alarm_time=ASKED)
        calibrated = fdd.calibrate(theory, scenario, false_alarm_time=ASKED)
        times = [time_to_alarm(block, ys) for block in (theory, calibrated)]
        print(f"{label:15} {kind.__name__:10} theory {times[0]:5.1f} s, calibrated {times[1]:5.1f} s")

# With a dead zone, alarms would be rarer than the changes that the threshold lets through.
keen = plant.replace(faults=[type(fault)(fault.target, fault.size, min_size=0) for fault in plant.faults])
theory = fdd.Monitor(keen, false_alarm_time=ASKED)
monitors = theory, fdd.calibrate(theory, noisy, false_alarm_time=ASKED)
results = [fdd.campaign(monitor, noisy, runs=RUNS, faults=(), seed=1).to_dict() for monitor in monitors]
times = [result["healthy"]["false_alarm_time"] for result in results]
print(f"{'1.3 times R':15} {'Monitor':10} theory {times[0]:5.1f} s, calibrated {times[1]:5.1f} s")
