"""The equations of each component. Equation numbers are the paper's."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfdd.numerics.arrays import Scalar
from jaxfdd.numerics.functions import safe_sqrt

_Values = Float[Array, "*#batch"] | Float[np.ndarray, "*#batch"] | float
_Result = Float[Array, "*batch"]

# At rest, as published.
CONDENSATE, STEAM, OUTFLOW = 3.65e6, 8.5e5, 4.5e6
CONDUCTANCE, PUMP_PRESSURE, LEVEL = 2.93e4, 386.7, 120.0
K_P, K_I = 0.1, 0.05
GAMMA = 0.1851  # Btu per psia ft³

# Ours.
PRESSURE, OPENING, DT = 100.0, 0.6, 1.0
DIAMETER, STORAGE_VOLUME, TOTAL_VOLUME = 168.0, 10_000.0, 13_000.0
SHUTOFF_PRESSURE, WATER_DENSITY, PIPE_CONDUCTANCE = 480.0, 62.0, 6e4
SUPPLY_PRESSURE, STEAM_DENSITY, STEAM_ENTHALPY = 120.0, 0.192, 1290.0
ANTI_WINDUP = 10.0

# Cubics in ln(P / 100), fitted to IAPWS-IF97 from 60 to 160 psia.
_H_F = (298.5728, 75.38297, 8.913219, 1.187529)
_H_G = (1187.494, 18.21782, -1.955643, -1.012071)
_V_F = (0.01773589, 7.868796e-4, 1.882975e-4, 4.060116e-5)
_LOG_V_G = (1.488941, -0.9467195, -0.008252727, -0.002872012)

# What it takes for all of those to be an equilibrium.
CONDENSATE_ENTHALPY = (OUTFLOW * _H_F[0] - STEAM * STEAM_ENTHALPY) / CONDENSATE
PUMP_DROOP = (SHUTOFF_PRESSURE - PUMP_PRESSURE) / CONDENSATE**2
LIFT = PUMP_PRESSURE - PRESSURE - (CONDENSATE / CONDUCTANCE) ** 2 / WATER_DENSITY  # psi that the line's rise takes
OPEN_CONDUCTANCE = (CONDUCTANCE**-2 - PIPE_CONDUCTANCE**-2) ** -0.5 / OPENING
STEAM_CONDUCTANCE = STEAM / math.sqrt(STEAM_DENSITY * (SUPPLY_PRESSURE - PRESSURE))
_FULL_LEVEL = DIAMETER * TOTAL_VOLUME / STORAGE_VOLUME
_V_G = math.exp(_LOG_V_G[0])
_DENSITY = 1 / _V_G + LEVEL / _FULL_LEVEL * (1 / _V_F[0] - 1 / _V_G)
ENTHALPY = _H_F[0] + (1 / _DENSITY - _V_F[0]) / (_V_G - _V_F[0]) * (_H_G[0] - _H_F[0])


def saturation(pressure: _Values) -> tuple[_Result, _Result, _Result, _Result]:
    """The enthalpies of saturated water and steam, then their specific volumes."""
    x = jnp.log(pressure / 100)
    h_f, h_g, v_f, log_v_g = (c0 + x * (c1 + x * (c2 + x * c3)) for c0, c1, c2, c3 in (_H_F, _H_G, _V_F, _LOG_V_G))
    return h_f, h_g, v_f, jnp.exp(log_v_g)


def density(enthalpy: _Values, pressure: _Values) -> _Result:
    """Of the water and steam in the vessel together."""
    h_f, h_g, v_f, v_g = saturation(pressure)
    return 1 / (v_f + (enthalpy - h_f) / (h_g - h_f) * (v_g - v_f))


def level(enthalpy: _Values, pressure: _Values) -> _Result:
    """Eq. 8."""
    _, _, v_f, v_g = saturation(pressure)
    return _FULL_LEVEL * (density(enthalpy, pressure) - 1 / v_g) / (1 / v_f - 1 / v_g)


def vessel_rates(
    vessel: Float[Array, "2"], condensate: Scalar | float, steam: Scalar | float, outflow: Scalar | float
) -> Float[Array, "2"]:
    """Eqs. 6-7: how fast the vessel's (enthalpy, pressure) change under these flows."""
    enthalpy, pressure = vessel
    rho, (by_enthalpy, by_pressure) = jax.value_and_grad(density, (0, 1))(enthalpy, pressure)
    volume, gain = 3600 * TOTAL_VOLUME, condensate + steam - outflow
    # Counted from rest, where the whole terms would cancel and leave only their rounding.
    h_f = saturation(pressure)[0]
    heat_in = (condensate - CONDENSATE) * CONDENSATE_ENTHALPY + (steam - STEAM) * STEAM_ENTHALPY
    heat = heat_in - (outflow - OUTFLOW) * h_f - OUTFLOW * (h_f - _H_F[0])
    warming = ((GAMMA / by_pressure - enthalpy) * gain + heat) / (volume * (rho + GAMMA * by_enthalpy / by_pressure))
    return jnp.stack([warming, (gain / volume - by_enthalpy * warming) / by_pressure])


def line_conductance(opening: _Values) -> _Result:
    """Eq. 2: a linear valve in series with a clean pipe."""
    valve = OPEN_CONDUCTANCE * opening
    return valve / jnp.sqrt(1 + (valve / PIPE_CONDUCTANCE) ** 2)


def condensate_flow(conductance: _Values, pressure: _Values) -> _Result:
    """Eq. 1, solved together with the pump's curve."""
    resistance = 1 + conductance**2 * WATER_DENSITY * PUMP_DROOP
    return jnp.asarray(conductance) * safe_sqrt(
        jnp.asarray(WATER_DENSITY * (SHUTOFF_PRESSURE - pressure - LIFT) / resistance)
    )


def steam_flow(conductance: _Values, pressure: _Values) -> _Result:
    """Eq. 3, for a level pipe without reverse flow."""
    return jnp.asarray(conductance) * safe_sqrt(jnp.asarray(STEAM_DENSITY * (SUPPLY_PRESSURE - pressure)))


def next_integral(integral: Scalar, error: Scalar, k_p: Scalar, k_i: Scalar, anti_windup: Scalar | float) -> Scalar:
    """Eq. 11, one dt on. Eqs. 57-71 misprint its lower limit O_l as O_I."""
    demand = k_p * error + integral
    return integral + DT * k_i * (error + anti_windup * (jnp.clip(demand, 0, 1) - demand))
