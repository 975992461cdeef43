"""Which kind of device JAX computes on."""

import jax


def on_cpu() -> bool:
    """Whether that is the CPU."""
    return jax.default_backend() == "cpu"
