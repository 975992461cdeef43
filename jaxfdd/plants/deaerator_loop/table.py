"""The symptoms and signatures that tell the seven faults apart. The paper gives none, so they are ours."""

import math

from jaxfdd.detectors.local_filters import LocalFilters, LocalRow
from jaxfdd.detectors.signature_table import SignatureTable
from jaxfdd.detectors.symptoms import Symptom
from jaxfdd.filters.gaussian import EKF
from jaxfdd.numerics.arrays import Scalar
from jaxfdd.plants.deaerator_loop import physics
from jaxfdd.plants.deaerator_loop.parts import deaerator_parts
from jaxfdd.plants.deaerator_loop.whole import deaerator

_AVERAGED = 50.0  # Seconds over which a symptom is averaged against noise, and for which a signature must hold.


def _conductance(row: LocalRow) -> Scalar:
    return row.estimate("line", "C_eq") / physics.line_conductance(row.logged("O")) - 1


def _inflow(row: LocalRow) -> Scalar:
    return (row.logged("w_p") - row.estimate("flow", "w_p")) / physics.CONDENSATE


def _steam(row: LocalRow) -> Scalar:
    return (row.estimate("vessel", "w_e") - row.estimate("steam", "w_e")) / physics.STEAM


def _outflow(row: LocalRow) -> Scalar:
    return (row.logged("w_out") - row.estimate("vessel", "w_out")) / physics.OUTFLOW


def _integral_gain(row: LocalRow) -> Scalar:
    return row.estimate("gains", "k_I") / physics.K_I - 1


def _proportional_gain(row: LocalRow) -> Scalar:
    return row.estimate("gains", "k_p") / physics.K_P - 1


def _level_jump(row: LocalRow) -> Scalar:
    return row.innovation("vessel", "L")


def deaerator_table() -> SignatureTable:
    """Five local filters and a signature for each of the deaerator's faults, in either direction.

    The local filters follow Fathi, Korbicz and Ramirez. The symptoms and the signatures are this library's.

    Returns:
        A block for logs of `deaerator`.
    """
    parts = deaerator_parts()
    filters = {name: EKF(parts[name]) for name in ("line", "flow", "steam", "vessel", "gains")}
    return SignatureTable(
        LocalFilters(deaerator(), filters),
        symptoms={
            "conductance": Symptom(_conductance, 0.04, time_constant=_AVERAGED),
            "inflow": Symptom(_inflow, 0.04, time_constant=_AVERAGED),
            "steam": Symptom(_steam, 0.04, time_constant=_AVERAGED),
            "outflow": Symptom(_outflow, 0.04, time_constant=_AVERAGED),
            "integral gain": Symptom(_integral_gain, 0.25, time_constant=_AVERAGED),
            "proportional gain": Symptom(_proportional_gain, 0.25, time_constant=_AVERAGED),
            # The vessel filter soon takes a biased level for the true one, so only the jump tells.
            "level jump": Symptom(_level_jump, 6.0, hold=math.inf, after=20.0),
        },
        signatures={
            "sensor:L": {"level jump": "+-"},
            "sensor:w_p": [
                {"conductance": "+", "inflow": "+", "steam": "+", "outflow": "-"},
                {"conductance": "-", "inflow": "-", "steam": "-", "outflow": "+"},
            ],
            "sensor:w_out": {"outflow": "+-"},
            "parameter:k_p": {"proportional gain": "+-"},
            "parameter:k_I": {"integral gain": "+-"},
            "parameter:C_eq": [{"conductance": "-", "inflow": "-"}, {"conductance": "+", "inflow": "+"}],
            "parameter:C_f": {"steam": "+-"},
        },
        patience=_AVERAGED,
    )
