"""Four tanks and two pumps, at the minimum-phase operating point of Johansson (2000). Centimetres, volts, seconds.

Pump 1 feeds tanks 1 and 4, and pump 2 feeds tanks 2 and 3. Tank 3 drains into tank 1, and tank 4 into tank 2.
The pumps' lags, the inputs and all noise levels but the first suite's are this library's choice.
"""

from collections.abc import Mapping, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfdd.model.core.equations import Params
from jaxfdd.model.faults import ActuatorFault, ParameterFault, SensorFault
from jaxfdd.model.plant import Plant
from jaxfdd.numerics.arrays import Scalar
from jaxfdd.numerics.functions import signed_sqrt
from jaxfdd.plants.suites import with_suites
from jaxfdd.simulation.injections import Step
from jaxfdd.simulation.scenario import Scenario

GRAVITY = 981.0
TANK_AREAS = np.array([28.0, 32.0, 28.0, 32.0])
LEVELS = ("h1", "h2", "h3", "h4")
LEAKS = ("leak1", "leak2", "leak3", "leak4")
"""Each leak's area, as a share of its tank's outlet."""
PARAMS = {
    **{"a1": 0.071, "a2": 0.057, "a3": 0.071, "a4": 0.057},
    **{"k1": 3.33, "k2": 3.35, "gamma1": 0.7, "gamma2": 0.6, "pump_lag": 2.0},
    **dict.fromkeys(LEAKS, 0.0),
}
VOLTAGES = (3.0, 3.0)


def _pumped(v: Float[Array, "2"] | Sequence[float], p: Params | Mapping[str, float]) -> list[Scalar | float]:
    """What the pumps send to each tank."""
    first, second = p["k1"] * v[0], p["k2"] * v[1]
    return [p["gamma1"] * first, p["gamma2"] * second, (1 - p["gamma2"]) * second, (1 - p["gamma1"]) * first]


def derivative(x: Float[Array, "6"], u: Float[Array, "2"], p: Params, t: Scalar) -> Float[Array, "6"]:
    outlets, leaks = jnp.array([p["a1"], p["a2"], p["a3"], p["a4"]]), jnp.array([p[leak] for leak in LEAKS])
    drained = outlets * signed_sqrt(2 * GRAVITY * jnp.maximum(x[:4], 0))
    inflow = jnp.array(_pumped(x[4:], p)) + jnp.pad(drained[2:], (0, 2))
    return jnp.concatenate([(inflow - (1 + leaks) * drained) / TANK_AREAS, (u - x[4:]) / p["pump_lag"]])


def measure(x: Float[Array, "6"], u: Float[Array, "2"], p: Params, t: Scalar) -> Float[Array, "4"]:
    return x[:4]


def quadruple_tank(*, suites: int = 1) -> Plant:
    """Four coupled tanks with a level sensor each and two pumps.

    At the minimum-phase operating point of Johansson (2000), with the leaks of
    *Fault Estimation and Monitoring with Multi-Sensor Data Fusion: An Unscented Kalman Filter Approach*.

    Args:
        suites: how many sets of four sensors there are, with standard deviations of 0.1, 0.15 and 0.2 cm. With
            more than one, the outputs are `h1_a` … `h4_a`, `h1_b` … `h4_b` and `h1_c` … `h4_c`.

    Returns:
        The plant, in centimetres, volts and seconds. Each tank may leak, and each sensor and pump may err.
    """
    pumped = np.array(_pumped(VOLTAGES, PARAMS))
    from_above = np.pad(pumped[2:], (0, 2))
    through = pumped + from_above
    levels = (through / [PARAMS[f"a{tank}"] for tank in "1234"]) ** 2 / (2 * GRAVITY)
    plant = Plant(
        name="quadruple-tank",
        states=(*LEVELS, "v1", "v2"),
        inputs=("u1", "u2"),
        outputs=LEVELS,
        params=PARAMS,
        derivative=derivative,
        measure=measure,
        dt=1.0,
        x0=(*levels, *VOLTAGES),
        u0=VOLTAGES,
        P0=0.1**2,
        Q=np.square([0.005] * 4 + [0.04] * 2),
        R=0.1**2,
        faults=(
            *(ParameterFault(f"leak{i}", size=0.3, description=f"tank {i} leaks") for i in (1, 2, 3, 4)),
            *(
                SensorFault(f"h{i}", size=1.0, description=f"the level sensor of tank {i} is biased")
                for i in (1, 2, 3, 4)
            ),
            *(ActuatorFault(f"u{i}", size=0.5, description=f"pump {i} does not deliver as commanded") for i in (1, 2)),
        ),
        units=dict.fromkeys(LEVELS, "cm") | dict.fromkeys(("u1", "u2"), "V"),
    )
    return with_suites(plant, suites)


def quadruple_tank_scenario() -> Scenario:
    """Steady pumps. At 350 s tank 1 leaks by 30 % of its outlet (case I), or tanks 2 and 3 by 60 and 20 % (II).

    Returns:
        A scenario of 800 s for `quadruple_tank`, with the two cases of the study that its leaks are from.
    """
    return Scenario(
        duration=800.0,
        onset=350.0,
        cases=(Step("parameter:leak1", 0.3), (Step("parameter:leak2", 0.6), Step("parameter:leak3", 0.2))),
        P0=0.0,
    )
