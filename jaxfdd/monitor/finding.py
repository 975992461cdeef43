"""What the monitor says of a row."""

from typing import NamedTuple

from jax import Array
from jaxtyping import Bool, Float, Int


class Finding(NamedTuple):
    """The monitor's output for one row. Fields from `named` to `onset` have an entry for each of the plant's faults.

    Attributes:
        alarm: whether any event is open.
        undecided: whether an open event has no name, because candidates tie or none fits.
        unexplained: whether that is because none fits.
        statistic: the log-likelihood ratio for a change, divided by as much as a tuned plant's level exceeds
            `threshold`. It restarts after passing `threshold`.
        evidence: the log odds of a fault beyond `min_size` that has no name yet; it alarms at a third of `threshold`.
        named: whether the fault has an open event.
        retracted: whether its name was withdrawn at this row, as a better explanation was found.
        probability: that the fault is present.
        size: its estimated size, given that it is present.
        size_std: the standard deviation of that estimate.
        rate: its estimated drift per unit of time.
        onset: the likeliest time at which it began.
        mean: the likeliest estimate of the plant's states, then the faults, then their rates.
        cov: its covariance.
        innovation: measured minus predicted outputs, after allowing for the faults found so far.
        innovation_cov: their predicted covariance.
        log_likelihood: this row's own term, likewise.
        status: zero, or the `Status` of the first failure. A failed run keeps `alarm` set.
        involved: for each state, then each output, whether an unexplained event acts on it.
        unexplained_onset: when that event began; infinite if that is not known.
        noise_level: for each output, the multiple of the model's variance that the row was judged by.
        detectable_size: for each fault, about the smallest step, since any onset in the window, that would have raised
            an alarm by now in nine runs of ten. Infinite if it would have left no trace.
        extrapolating: for each input, whether it is far outside its range in the logs that the plant was tuned on.
    """

    alarm: Bool[Array, "*rows"]
    undecided: Bool[Array, "*rows"]
    unexplained: Bool[Array, "*rows"]
    statistic: Float[Array, "*rows"]
    evidence: Float[Array, "*rows"]
    named: Bool[Array, "*rows faults"]
    retracted: Bool[Array, "*rows faults"]
    probability: Float[Array, "*rows faults"]
    size: Float[Array, "*rows faults"]
    size_std: Float[Array, "*rows faults"]
    rate: Float[Array, "*rows faults"]
    onset: Float[Array, "*rows faults"]
    mean: Float[Array, "*rows states"]
    cov: Float[Array, "*rows states states"]
    innovation: Float[Array, "*rows outputs"]
    innovation_cov: Float[Array, "*rows outputs outputs"]
    log_likelihood: Float[Array, "*rows"]
    status: Int[Array, "*rows"]
    involved: Bool[Array, "*rows signals"]
    unexplained_onset: Float[Array, "*rows"]
    noise_level: Float[Array, "*rows outputs"]
    detectable_size: Float[Array, "*rows faults"]
    extrapolating: Bool[Array, "*rows inputs"]
