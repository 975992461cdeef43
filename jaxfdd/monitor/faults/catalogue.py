"""The kinds of change that a monitor watches a plant for."""

from jaxfdd.filters.wrapping import FilterKind, built_filter
from jaxfdd.model.lowered import Lowered
from jaxfdd.monitor.faults.cancellation import Cancellation
from jaxfdd.monitor.faults.disturbance import Disturbance
from jaxfdd.monitor.faults.excursion import Excursion
from jaxfdd.monitor.faults.kind import Kind
from jaxfdd.monitor.faults.learnt import learnt_patterns
from jaxfdd.monitor.faults.mean_shift import MeanShift
from jaxfdd.monitor.faults.noise_change import NoiseChange
from jaxfdd.monitor.faults.outlier import Outlier
from jaxfdd.monitor.faults.repair import Repair
from jaxfdd.monitor.faults.stuck_actuator import StuckActuator
from jaxfdd.monitor.faults.stuck_sensor import StuckSensor
from jaxfdd.monitor.faults.unknown_input import UnknownInput
from jaxfdd.monitor.priors import Priors
from jaxfdd.numerics.arrays import Scalar


def kinds_of(lowered: Lowered, filter: FilterKind, priors: Priors, confidence: Scalar) -> tuple[Kind, ...]:
    """Those that apply to the plant. Each sees what the earlier ones propose, and wraps the later ones' rows."""
    declared = lowered.model
    healthy_filter = built_filter(filter, declared)
    noise_change = NoiseChange.of(declared)
    kinds = (
        MeanShift(declared, priors),
        Excursion.of(lowered),
        StuckActuator.of(declared),
        Repair(),
        Cancellation(healthy_filter),
        UnknownInput(declared),
        noise_change,
        StuckSensor.of(declared),
        Disturbance(noise_change, len(declared.outputs)),
        Outlier(),
        learnt_patterns(lowered, healthy_filter, confidence),
    )
    return tuple(kind for kind in kinds if kind is not None)
