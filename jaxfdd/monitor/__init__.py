"""The monitor: a test for a change, a mixture of hypotheses about it, and the decision.

Besides the usual ones, its arrays have these axes:

    states      the augmented state, of which `physical` is the plant's own part
    signals     the physical states, then the outputs
    causes      the declared faults, then each signal that none of them stands for
    slots       the onsets that the test for a change holds
    hypotheses  the places in the mixture
    candidates  the declared faults, then the one undeclared cause that a hypothesis may hold
"""
