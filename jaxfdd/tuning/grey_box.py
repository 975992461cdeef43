"""The learnt correction: where its training starts, and whether it has earned its place."""

from collections.abc import Mapping

import jax
import numpy as np

from jaxfdd.campaigns.sensitivity import Sensitivity
from jaxfdd.model.motion import is_algebraic
from jaxfdd.model.plant import Plant
from jaxfdd.model.signals.angles import periods_of
from jaxfdd.model.variants.correction import CORRECTION, features, untrained, with_correction
from jaxfdd.running.block import default_inputs
from jaxfdd.running.pieces import joined, run_pieces
from jaxfdd.tuning.fitting import Problem


def ready_to_learn(problem: Problem, plant: Plant) -> Plant:
    """The fitted `plant` with a correction that adds nothing yet, scaled to the errors that it is to remove."""
    if CORRECTION in plant.params:
        return plant
    gaussian, periods, seen, errors = problem.gaussian(plant), periods_of(plant, plant.states), [], []
    for log in problem.logs:
        out = joined([part for _, part in run_pieces(gaussian, log, problem.spacing, ("mean", "innovation"))])
        u = np.tile(default_inputs(plant), (len(log.y), 1)) if log.u is None else log.u
        seen.append(jax.vmap(lambda x, u: features(x, u, periods))(out.mean[:, : len(periods)], np.nan_to_num(u)))
        errors.append(out.innovation[1:])
    # A state without process noise is exact by the user's word, and gets no correction.
    drift = np.sqrt(np.maximum(np.diag(plant.Q), np.diag(problem.plant.Q)))[~is_algebraic(plant)]
    squares = (np.ma.masked_invalid(np.concatenate(errors)) ** 2).mean(axis=0).filled(0)
    scale = np.r_[drift / (1 if plant.derivative is None else plant.dt), np.sqrt(squares)]
    return with_correction(plant, untrained(np.concatenate(seen), scale))


def compared(plain: Mapping[str, Sensitivity], corrected: Mapping[str, Sensitivity]) -> tuple[list[str], list[str]]:
    """The faults of which a smaller size is found with the correction, and those that it hides."""

    def smallest(found: Sensitivity) -> float:
        return np.inf if found.smallest_size is None else found.smallest_size

    return (
        [name for name in corrected if smallest(corrected[name]) < smallest(plain[name])],
        [name for name in corrected if smallest(corrected[name]) > smallest(plain[name])],
    )
