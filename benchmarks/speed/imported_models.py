"""An EKF's time for a row, on one tank from each of the sources that `from_system` takes.

    python -m benchmarks.speed.imported_models

It needs the extras sympy, casadi, control and fmu, and a C compiler.
"""

import math
import sys
import tempfile
import timeit
import warnings
from pathlib import Path

import casadi
import control
import jax
import jax.numpy as jnp
import numpy as np
import sympy

import jaxfdd as fdd

sys.path.append(str(Path(__file__).parents[2] / "tests"))

import tank_fmu

USUAL = {"params": {"valve": 0.3, "area": 2.0}, "dt": 0.5, "x0": [1.0], "P0": 0.01, "Q": 1e-4, "R": 1e-2}
ROWS = {"generated": 20_000, "jax": 100}


def rate(maths, level, inflow, valve, area, t):
    return (inflow * (1 + maths.sin(t) / 4) - valve * maths.sqrt(level)) / area


def by_hand():
    return fdd.Plant(
        states="level",
        inputs="inflow",
        outputs="pressure",
        derivative=lambda x, u, p, t: rate(jnp, x, u, p["valve"], p["area"], t),
        measure=lambda x, u, p, t: 9.81 * x,
        **USUAL,
    )


def from_sympy():
    level, *others = sympy.symbols("level inflow valve area t")
    system = {level: rate(sympy, level, *others)}
    return fdd.from_system(system, inputs="inflow", outputs={"pressure": 9.81 * level}, **USUAL)


def from_casadi():
    symbols = [casadi.SX.sym(name) for name in ("level", "inflow", "valve", "area", "t")]
    return fdd.from_system(casadi.Function("tank", symbols, [rate(casadi, *symbols), 9.81 * symbols[0]]), **USUAL)


def from_control(maths):
    def update(t, x, u, p):
        return [rate(maths, x[0], u[0], p["valve"], p["area"], t)]

    system = control.nlsys(update, lambda t, x, u, p: 9.81 * x, states=1, inputs=1, outputs=1, params=USUAL["params"])
    with warnings.catch_warnings(action="ignore"):
        return fdd.from_system(system, **USUAL)


def from_fmu():
    with tempfile.TemporaryDirectory() as folder:
        return fdd.from_system(tank_fmu.build(Path(folder) / "tank.fmu"), **USUAL)


def time_of_a_row(plant):
    block = fdd.EKF(plant)

    def run(rows):
        return jax.block_until_ready(fdd.run(block, np.full(rows, 9.81), np.full(rows, 0.3)))

    with fdd.engine() as ran:
        run(ROWS["jax"])
    engine = ran[0].engine
    # The best of several leaves out compiling.
    return engine, min(timeit.repeat(lambda: run(ROWS[engine]), number=1, repeat=4)) / ROWS[engine]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    plants = {
        "jax.numpy, by hand": by_hand(),
        "SymPy": from_sympy(),
        "CasADi": from_casadi(),
        "python-control, traced": from_control(np),
        "python-control, called back": from_control(math),
        "FMU": from_fmu(),
    }
    for source, plant in plants.items():
        engine, seconds = time_of_a_row(plant)
        print(f"{source:30}{engine:12}{1e6 * seconds:10.1f} µs a row", flush=True)
