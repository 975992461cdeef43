"""The process noise that makes a fault's estimate follow with a given time constant β.

In the steady state of the linearised filter, the estimation error obeys e ← M e with M = (I - K H) F. After
a step in fault i, the share still missing n rows later is [Mⁿ]ᵢᵢ. So the variance qᵢ is the root of
[Mⁿ]ᵢᵢ = 1/e at n = β / dt. This holds for any kind of fault, whichever noise dominates.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfdd.model.linearise import Linear
from jaxfdd.numerics.functions import safe_sqrt
from jaxfdd.numerics.linalg import symmetric

_DOUBLINGS = 40
_LARGEST_POWER_BITS = 30
_SEARCHED_LOG_RANGE = (-70.0, 40.0)


def steady_state(model: Linear) -> tuple[Array, Array]:
    """The steady posterior covariance and the error transition M, by doubling the Riccati recursion."""
    F, H, Q, R = model
    identity = jnp.eye(len(F))
    information = H.T @ jnp.linalg.solve(R, H)

    def double(at: tuple[Array, Array, Array], _: None) -> tuple[tuple[Array, Array, Array], None]:
        a, g, h = at
        wa, wg = jnp.split(jnp.linalg.solve(identity + g @ h, jnp.hstack([a, g])), 2, axis=1)
        return (a @ wa, symmetric(g + a @ wg @ a.T), symmetric(h + a.T @ h @ wa)), None

    prior = lax.scan(double, (F.T, information, Q), length=_DOUBLINGS)[0][2]
    kept = jnp.linalg.inv(identity + prior @ information)  # I - K H
    return symmetric(kept @ prior), kept @ F


def _power(matrix: Array, exponent: Array) -> Array:
    """A matrix power, interpolated between whole exponents so that it has a derivative in the exponent."""
    whole = jnp.floor(lax.stop_gradient(exponent))

    def square(at: tuple[Array, Array], weight: Array) -> tuple[tuple[Array, Array], None]:
        result, base = at
        result = jnp.where(jnp.floor(whole / weight) % 2 == 1, result @ base, result)
        return (result, jnp.where(2 * weight <= whole, base @ base, base)), None

    weights = jnp.asarray(2.0 ** np.arange(_LARGEST_POWER_BITS))
    result = lax.scan(square, (jnp.eye(len(matrix)), matrix), weights)[0][0]
    return result + (exponent - whole) * (result @ matrix - result)


@jax.jit
def fault_variances(model: Linear, prior: Array, states: Array, rows: Array) -> tuple[Array, Array, Array]:
    """Solve for the variances of the fault `states`, whose time constants are `rows` × dt.

    `model.Q` holds all other variances; `prior` only sets the scale of each state. Returns the variances, the
    steady posterior covariance, and whether a solution was found. Gradients come from the implicit function
    theorem, not from the search.
    """
    spread = safe_sqrt(jnp.diag(model.F @ prior @ model.F.T + model.Q))
    scale = lax.stop_gradient(jnp.where(spread > 0, spread, 1))
    outer = scale[:, None] * scale[None, :]
    # A trace of noise on every state keeps an unstable, noise-free one from overflowing the doubling.
    trace = jnp.finfo(prior.dtype).eps ** 2 * jnp.eye(len(prior))
    scaled = Linear(
        model.F * scale[None, :] / scale[:, None], model.H * scale[None, :], model.Q / outer + trace, model.R
    )

    def settle(log_q: Array, model: Linear) -> tuple[Array, Array]:
        return steady_state(model._replace(Q=model.Q.at[states, states].add(jnp.exp(log_q))))

    def shortfall(log_q: Array, model: Linear, rows: Array) -> Array:
        error_transition = settle(log_q, model)[1]
        return jax.vmap(lambda i, n: _power(error_transition, n)[i, i])(states, rows) - float(np.exp(-1))

    fixed = lax.stop_gradient((scaled, rows))

    def bisect(bracket: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        middle = (bracket[0] + bracket[1]) / 2
        slow = shortfall(middle, *fixed) > 0
        return (jnp.where(slow, middle, bracket[0]), jnp.where(slow, bracket[1], middle)), None

    def newton(log_q: Array, _: None) -> tuple[Array, tuple[Array, Array, Array]]:
        slopes, error = jax.jacfwd(lambda at: (shortfall(at, *fixed),) * 2, has_aux=True)(log_q)
        return log_q - jnp.clip(jnp.linalg.solve(slopes, error), -1, 1), (log_q, slopes, error)

    low, high = (jnp.full(len(rows), edge) for edge in _SEARCHED_LOG_RANGE)
    rough = lax.scan(bisect, (low, high), length=10)[0][0]
    root, slopes, error = (history[-1] for history in lax.scan(newton, rough, length=25)[1])
    found = jnp.all(jnp.abs(error) < 1e-3)
    root, slopes = jnp.where(found, root, 0), jnp.where(found, slopes, jnp.eye(len(rows)))
    log_q = root - jnp.where(found, jnp.linalg.solve(slopes, shortfall(root, scaled, rows)), 0)
    return jnp.exp(log_q) * scale[states] ** 2, settle(log_q, scaled)[0] * outer, found
