"""The monitor: a test for a change, a mixture of hypotheses about it, and the decision.

What is special to one kind of change is in `faults/`. Besides the usual ones, arrays have these axes:

    places      the faults that a hypothesis's filter carries at once
    carried     the size of the fault in each place, then its rate
    states      the `physical` states, which are the plant's own, then the carried ones
    signals     the physical states, then the outputs
    causes      the declared faults, then each signal that none of them stands for
    slots       the onsets that the test for a change holds
    hypotheses  the entries of the mixture
    candidates  the declared faults, then the one nameless cause that a hypothesis may hold
"""
