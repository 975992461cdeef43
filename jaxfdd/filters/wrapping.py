"""What the blocks that are built around a filter share."""

import inspect
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfdd.errors import InputError
from jaxfdd.filters.base import Estimate
from jaxfdd.filters.gaussian import AnyBelief, GaussianFilter, estimate, in_form
from jaxfdd.filters.subclasses import overrides
from jaxfdd.model.analysis.rounding import Covariances, covariances_of, warn_of_rounding
from jaxfdd.model.plant import Plant
from jaxfdd.numerics.arrays import Scalar
from jaxfdd.running.block import Block, Output

FilterKind = Callable[[Plant], GaussianFilter]
"""`EKF`, `UKF`, `CKF`, or any function from a plant to such a filter."""


class Wrapper(Block[Output]):
    """A block around one filter, which reads the same rows as that filter."""

    filter: Block
    # Whether it may invert the covariance of the innovations that its filter reports, as a detector does.
    _whitens_innovations: ClassVar[bool] = True

    def __check_init__(self) -> None:
        if self._covariances is Covariances.FACTORS_OF_STATES:
            warn_of_rounding(self.plant, covariances=self._covariances)

    @property
    def _covariances(self) -> Covariances:
        inner = covariances_of(self.filter)
        return Covariances.FACTORS_OF_STATES if inner is Covariances.FACTORS and self._whitens_innovations else inner

    @property
    def plant(self) -> Plant:
        """The filter's plant."""
        return self.filter.plant


def extends_estimate(subclass: type[Output]) -> type[Output]:
    """Decorate a subclass of `Estimate` to give it its own fields too, which inheriting from a tuple does not.

    Type checkers complete those fields but do not expect them in its constructor, so build it with `_make`.
    """
    fields = {**inspect.get_annotations(Estimate), **inspect.get_annotations(subclass)}
    make: Any = NamedTuple
    extended = make(subclass.__name__, list(fields.items()))
    extended.__doc__, extended.__module__ = subclass.__doc__, subclass.__module__
    return extended


def require_gaussian(filter: object, user: str, *, takes_factors: bool = False) -> GaussianFilter:
    """`filter`, if it has the `predict` and `correct` that `user` builds on, and they are all that it does.

    Its beliefs hold matrices, with a warning if those will not do, unless `user` says that it `takes_factors` too.
    """
    if not isinstance(filter, GaussianFilter):
        raise InputError(f"{user} needs an EKF, a UKF or a CKF, as in UKF(plant), not {type(filter).__name__}.")
    for hook in ("time_update", "measurement_update"):
        if overrides(filter, GaussianFilter, hook):
            raise InputError(
                f"{user} would not use {type(filter).__name__}.{hook}. Give it a GaussianFilter as it is, with any "
                "MomentRule. A detector takes every filter."
            )
    if takes_factors:
        return filter
    warn_of_rounding(filter.plant)
    return in_form(filter, factored=False)


def require_block(filter: object, user: str) -> Block:
    """`filter`, if it has the `step` that `user` builds on."""
    if not isinstance(filter, Block):
        raise InputError(f"{user} wraps a filter, such as EKF(plant), not {filter!r:.80}.")
    return filter


def require_fields(output: object, fields: Iterable[str], filter: Block, user: str) -> None:
    """Refuse a `filter` whose `output` lacks one of the `fields` that `user` reads."""
    if missing := [name for name in fields if not hasattr(output, name)]:
        raise InputError(f"{user} needs a filter such as EKF, but {type(filter).__name__} reports no {missing[0]}.")


def built_filter(kind: FilterKind, plant: Plant, *, takes_factors: bool = False) -> GaussianFilter:
    """`kind(plant)`, checked as by `require_gaussian`."""
    built = None if isinstance(kind, Block) or not callable(kind) else kind(plant)
    if not isinstance(built, GaussianFilter):
        raise InputError("filter must be EKF, UKF or CKF, as in filter=UKF, or a function from a plant to one of them.")
    return require_gaussian(built, "filter=", takes_factors=takes_factors)


def copies(belief: AnyBelief, count: int) -> AnyBelief:
    """`belief` repeated along a new first axis."""
    return jax.tree.map(lambda part: jnp.broadcast_to(part, (count, *part.shape)), belief)


def fused_estimate(
    filter: GaussianFilter,
    prior: AnyBelief,
    fused: AnyBelief,
    y: Float[Array, " outputs"],
    u: Float[Array, " inputs"],
    t: Scalar,
) -> Estimate:
    """The output row for `fused`, with every sensor's innovation against `prior`. Those cost nothing unless used."""
    stacked = filter.correct(prior, y, u, t)
    log_likelihood = jnp.where(fused.status != 0, np.nan, stacked.log_likelihood)
    return estimate(stacked._replace(belief=fused, log_likelihood=log_likelihood), y)
