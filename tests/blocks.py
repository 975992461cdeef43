"""One block of each kind, on one small plant."""

import numpy as np
from support import pendulum

import jaxfdd as fdd

PLANT = pendulum(
    u0=[0.0], limits={"rate": (None, 3.0)}, faults=(fdd.SensorFault("offset", 1.0), fdd.ActuatorFault("torque", 1.0))
)
GROUPS = {"a": ("offset",), "b": ("rate",)}
BLOCKS = {
    "UKF": lambda: fdd.UKF(PLANT),
    "CKF": lambda: fdd.CKF(PLANT),
    "drift": lambda: fdd.EKF(fdd.augment_drift(PLANT, "sensor:offset")),
    "NonAdditive": lambda: fdd.NonAdditive(fdd.EKF(PLANT), process={"gravity": 0.5}),
    "StrongTracking": lambda: fdd.StrongTracking(fdd.EKF(PLANT)),
    "ParameterEstimator": lambda: fdd.ParameterEstimator(fdd.EKF(fdd.augment(PLANT, "actuator:torque")), "forgetting"),
    "Observer": lambda: fdd.Observer(PLANT, 0.3 * np.eye(2)),
    "Federated": lambda: fdd.Federated(fdd.EKF(PLANT.replace(R=0.1)), GROUPS),
    "CovarianceIntersection": lambda: fdd.CovarianceIntersection(fdd.EKF(PLANT.replace(R=0.1)), GROUPS),
    "ParticleFilter": lambda: fdd.ParticleFilter(PLANT, particles=16),
    "EWMA": lambda: fdd.EWMA(fdd.EKF(PLANT), threshold=5.0),
    "SPRT": lambda: fdd.FeedbackSPRT(fdd.EKF(PLANT), threshold=5.0),
    "RMSEBank": lambda: fdd.RMSEBank(PLANT),
    "IMM": lambda: fdd.IMM(PLANT, switch_probability=0.05),
    "LocalFilters": lambda: fdd.LocalFilters(PLANT, {"whole": fdd.EKF(PLANT)}),
    "Monitor": lambda: fdd.Monitor(PLANT, threshold=8.0),
    "Forecaster": lambda: fdd.Forecaster(PLANT, 1.0, every=0.3, paths=8),
}
