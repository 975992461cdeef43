"""What does a row cost as a plant grows? A battery pack with a short and a sensor fault for each cell.

    python -m benchmarks.monitor.large_plants [--cells 6 24 96]

Each cell has two states and a voltage sensor, and one more sensor reads the whole pack. A cell is
shorted at row 100, and another's sensor gets a bias at row 200.
"""

import argparse
import resource
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxfdd as fdd


def cell_voltages(x, u, p):
    """The current through each cell, and the voltage across it."""
    charge, polarisation = jnp.split(x, 2)
    at_rest = 3.2 + 0.9 * charge + 0.1 * jnp.tanh(8 * (charge - 0.15))
    current = u[0] + p["short"] * at_rest
    return current, at_rest - polarisation - 0.02 * current


def transition(x, u, p, t):
    charge, polarisation = jnp.split(x, 2)
    current, _ = cell_voltages(x, u, p)
    return jnp.concatenate([charge - current / 9000, 0.967 * polarisation + 0.033 * 0.015 * current])


def measure(x, u, p, t):
    _, voltages = cell_voltages(x, u, p)
    return jnp.append(voltages, jnp.sum(voltages))


def pack(cells):
    shorts = [fdd.ParameterFault(f"short[{i}]", 0.1, bounds=(0, None)) for i in range(cells)]
    biases = [fdd.SensorFault(f"v{i}", 0.02) for i in range(cells)]
    return fdd.Plant(
        states=[f"{part}{i}" for part in ("charge", "polarisation") for i in range(cells)],
        inputs="current",
        outputs=[*(f"v{i}" for i in range(cells)), "pack"],
        params={"short": np.zeros(cells)},
        transition=transition,
        measure=measure,
        dt=1.0,
        x0=np.repeat([0.7, 0.0], cells),
        u0=[0.0],
        P0=np.repeat([1e-4, 1e-6], cells),
        Q=np.repeat([1e-10, 1e-9], cells),
        R=[4e-6] * cells + [1e-4],
        faults=shorts + biases,
    )


SCENARIO = fdd.Scenario(
    duration=399,
    inputs={"current": lambda t: 2 * jnp.sin(t / 20)},
    faults=[fdd.Step("parameter:short[1]", 0.1, onset=100), fdd.Step("sensor:v2", 0.02, onset=200)],
)


def timed(monitor, log):
    start = time.process_time()
    named = np.asarray(fdd.run(monitor, log.y, log.u, log.t, save=("named",)).named)
    return time.process_time() - start, named


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--cells", type=int, nargs="+", default=[6, 24, 96])
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print("cells  first run, s  a row, ms  when healthy  peak memory, GB  named at rows")
    for cells in options.cells:
        plant = pack(cells)
        monitor = fdd.Monitor(plant)
        log = fdd.simulate(plant, SCENARIO)
        first, named = timed(monitor, log)
        logs = (log, fdd.simulate(plant, SCENARIO.replace(faults=[])))
        faulty, healthy = (1e3 * min(timed(monitor, own)[0] for _ in range(3)) / len(log) for own in logs)
        memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        names = {plant.fault_names[i]: int(np.argmax(named[:, i])) for i in np.flatnonzero(named.any(axis=0))}
        print(f"{cells:5}  {first:12.0f}  {faulty:9.3f}  {healthy:12.3f}  {memory:15.2f}  {names}", flush=True)


if __name__ == "__main__":
    main()
