"""What the monitor says of a row."""

from typing import NamedTuple

from jax import Array


class Finding(NamedTuple):
    """The monitor's output for one row. Fields from `named` to `onset` have an entry per declared fault.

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
        size, size_std, rate, onset: its estimates, given that it is present.
        mean, cov: the likeliest estimate of the plant's states, then the faults, then their rates.
        innovation, innovation_cov, log_likelihood: as a filter's, after allowing for the faults found so far.
        status: zero, or the `Status` of the first failure. A failed run keeps `alarm` set.
        involved: for each state, then each output, whether an unexplained event acts on it.
        unexplained_onset: when that event began; infinite if that is not known.
        noise_level: for each output, the multiple of the model's variance that the row was judged by.
        detectable_size: for each fault, about the smallest step, since any onset in the window, that would have raised
            an alarm by now in nine runs of ten. Infinite if it would have left no trace.
    """

    alarm: Array
    undecided: Array
    unexplained: Array
    statistic: Array
    evidence: Array
    named: Array
    retracted: Array
    probability: Array
    size: Array
    size_std: Array
    rate: Array
    onset: Array
    mean: Array
    cov: Array
    innovation: Array
    innovation_cov: Array
    log_likelihood: Array
    status: Array
    involved: Array
    unexplained_onset: Array
    noise_level: Array
    detectable_size: Array
