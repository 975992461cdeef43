from jaxfdd.errors import InputError, RunError, Status
from jaxfdd.filters.gaussian import CKF, EKF, UKF
from jaxfdd.model.augment import augment
from jaxfdd.model.faults import ActuatorFault, Fault, ParameterFault, SensorFault, StateFault
from jaxfdd.model.log import Log
from jaxfdd.model.plant import Plant
from jaxfdd.numerics.functions import signed_sqrt
from jaxfdd.numerics.integrators import RK4, Euler
from jaxfdd.running.driver import run, run_batch
