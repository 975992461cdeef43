"""An exothermic stirred-tank reactor (Tian, Cao and Chen, 2011). In minutes, K, L/min and mol/L."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxfdd.model.core.equations import Params
from jaxfdd.model.faults import ParameterFault
from jaxfdd.model.plant import Plant
from jaxfdd.numerics.arrays import Scalar
from jaxfdd.numerics.integrators import RK4
from jaxfdd.simulation.injections import Ramp
from jaxfdd.simulation.scenario import Scenario

VOLUME = 100.0  # L
HEAT_CAPACITY = 239.0  # J/(L K)
HEAT_OF_REACTION = 5e4  # J/mol
FREQUENCY_FACTOR = 7.2e10  # 1/min


def derivative(x: Float[Array, "2"], u: Float[Array, "2"], p: Params, t: Scalar) -> Float[Array, "2"]:
    concentration, temperature = x
    jacket, dilution = u[0], u[1] / VOLUME
    reaction = FREQUENCY_FACTOR * jnp.exp(-p["E"] / temperature) * concentration
    heat = HEAT_OF_REACTION * reaction + p["UA"] / VOLUME * (jacket - temperature)
    return jnp.array(
        [dilution * (p["CF"] - concentration) - reaction, dilution * (p["TF"] - temperature) + heat / HEAT_CAPACITY]
    )


def measure(x: Float[Array, "2"], u: Float[Array, "2"], p: Params, t: Scalar) -> Float[Array, "2"]:
    return x


def cstr() -> Plant:
    """A cooled reactor that must stay below 393 K, with four slowly drifting parameters.

    They are the activation temperature E, the feed's temperature TF and concentration CF, and the heat transfer UA.
    From Tian, Cao and Chen (2011).

    Returns:
        The plant, in minutes, K, L/min and mol/L. Its inputs are the jacket's temperature Tj and the flow F, and both
            its states are measured.
    """
    return Plant(
        name="cstr",
        time_unit="min",
        states=("CA", "T"),
        inputs=("Tj", "F"),
        outputs=("CA", "T"),
        params={"E": 8750.0, "TF": 350.0, "CF": 1.0, "UA": 5e4},
        derivative=derivative,
        measure=measure,
        integrator=RK4(10),  # The plant stiffens as it heats up.
        dt=0.2,
        x0=(0.099703363, 383.781910454),
        u0=(309.9, 100.0),
        P0=(1e-6, 0.04),
        Q=(1e-7, 1e-3),
        R=(1e-6, 0.04),
        faults=(
            ParameterFault("E", size=30.0, rate=3.0, description="the reaction's activation energy drifts"),
            ParameterFault("TF", size=10.0, rate=2.0, description="the feed's temperature drifts"),
            ParameterFault("CF", size=0.05, rate=0.01, description="the feed's concentration drifts"),
            ParameterFault("UA", size=3000.0, rate=125.0, description="the heat transfer to the jacket changes"),
        ),
        units={"CA": "mol/L", "CF": "mol/L", "F": "L/min", "UA": "J/(min K)", "T": "K", "Tj": "K", "TF": "K", "E": "K"},
        limits={"T": (None, 393.0)},
    )


def cstr_scenario() -> Scenario:
    """Steady operation. Campaigns start the paper's four drifts at 20 min.

    Returns:
        A scenario of 70 min for `cstr`, after Tian, Cao and Chen (2011).
    """
    drifts = {"E": 3.0, "TF": 2.0, "CF": 0.01, "UA": -125.0}
    return Scenario(
        duration=70.0, onset=20.0, cases=[Ramp(f"parameter:{name}", rate) for name, rate in drifts.items()], P0=0.0
    )
