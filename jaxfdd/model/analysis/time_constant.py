"""The process noise that makes a fault's estimate follow with a given time constant β.

In the steady state of the linearised filter, the estimation error obeys e ← M e with M = (I - K H) F. After
a step in fault i, the share still missing n rows later is [Mⁿ]ᵢᵢ. So the variance qᵢ is the root of
[Mⁿ]ᵢᵢ = 1/e at n = β / dt. This holds for any kind of fault, whichever noise dominates.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxfdd.model.analysis.linearise import Linear
from jaxfdd.numerics.arrays import AnyArray, Flag, Scalar
from jaxfdd.numerics.functions import safe_sqrt
from jaxfdd.numerics.linalg import eps_of, symmetric
from jaxfdd.numerics.precision import full_products

_DOUBLINGS = 40  # They stand for 2⁴⁰ rows, far more than any log has.
_LARGEST_POWER_BITS = 30  # So a time constant may be a billion rows.
_SEARCHED_LOG_RANGE = (-70.0, 40.0)  # Of ln q in balanced units. Float32 holds both ends.
# Bisection narrows that range to about 0.1 for each fault alone. Newton's method then solves for all together.
_BISECTIONS, _NEWTON_STEPS = 10, 25
_TOLERANCE = 1e-3  # In the share of a step that is still missing.


def _steady_state(model: Linear) -> tuple[Float[Array, "states states"], Float[Array, "states states"], Flag]:
    """By doubling the Riccati recursion: the posterior covariance, the error transition M, and if they settled."""
    F, H, Q, R = model
    identity = jnp.eye(len(F))
    information = H.T @ jnp.linalg.solve(R, H)

    def double(at: tuple[Array, Array, Array], _: None) -> tuple[tuple[Array, Array, Array], Array]:
        a, g, h = at
        wa, wg = jnp.split(jnp.linalg.solve(identity + g @ h, jnp.hstack([a, g])), 2, axis=1)
        return (a @ wa, symmetric(g + a @ wg @ a.T), symmetric(h + a.T @ h @ wa)), jnp.diag(h)

    (_, _, prior), variances = lax.scan(double, (F.T, information, Q), length=_DOUBLINGS)
    kept = jnp.linalg.inv(identity + prior @ information)  # I - K H
    settled = jnp.all(jnp.abs(jnp.diag(prior) - variances[-1]) <= 0.01 * variances[-1] + eps_of(prior))
    return symmetric(kept @ prior), kept @ F, settled


def _balanced(
    model: Linear, prior: Float[Array, "states states"], unknown: Bool[Array, " states"]
) -> tuple[Linear, Float[Array, " states"]]:
    """The model without its units, and the scale of each state. The `unknown` states' noise is yet to be found.

    A state's scale is the change that the next few rows would just reveal, so neither a vague P0 nor a fault's
    declared size affects the result. A known state's own spread is used where that is smaller.
    """
    F, H, Q, R = lax.stop_gradient(model)
    whitened = H / jnp.sqrt(jnp.diag(H @ Q @ H.T + R))[:, None]
    seen = lax.scan(lambda rows, _: (rows @ F, rows), whitened, length=len(F))[1]
    resolution = 1 / jnp.max(jnp.abs(seen), axis=(0, 1))
    spread = safe_sqrt(jnp.diag(F @ lax.stop_gradient(prior) @ F.T + Q))
    scale = jnp.minimum(resolution, jnp.where((spread > 0) & ~unknown, spread, np.inf))
    scale = jnp.where(jnp.isfinite(scale), scale, jnp.where(spread > 0, spread, 1))
    # A trace of noise keeps an unstable, noise-free state from overflowing the doubling.
    trace = jnp.diag(jnp.where(unknown, 0, eps_of(F) ** 2))
    noise = jnp.sqrt(jnp.diag(R))
    return Linear(
        model.F * scale[None, :] / scale[:, None],
        model.H * scale[None, :] / noise[:, None],
        model.Q / scale[:, None] / scale[None, :] + trace,
        model.R / noise[:, None] / noise[None, :],
    ), scale


@jax.jit
@full_products()
def steady_covariance(
    model: Linear, prior: Float[Array, "states states"]
) -> tuple[Float[Array, "states states"], Flag]:
    """The covariance, after a measurement, at which a filter settles, and whether it does. `prior` is a scale."""
    scaled, scale = _balanced(model, prior, jnp.zeros(len(prior), bool))
    cov, _, settled = _steady_state(scaled)
    return cov * scale[:, None] * scale[None, :], settled


def paper_variances(
    model: Linear, physical: int, states: Int[np.ndarray, " timed"], rows: Float[Array, " timed"]
) -> Float[Array, " timed"]:
    """Eq. 32 of El Sayed et al. (2021), q = qₓ (dt / β)² / Σᵢ dᵢ², with dᵢ the fault's effect on state i in one dt.

    The paper has one variance qₓ for all states. Here each dᵢ² is divided by its own state's, so units cancel.
    The result is infinite for a fault that moves no state, and zero for one that moves a noise-free state.
    """
    effect, noise = model.F[:physical, states], jnp.diag(model.Q)[:physical, None]
    return 1 / (rows**2 * jnp.sum(effect**2 / jnp.where(effect == 0, 1, noise), axis=0))


def _power(matrix: Float[Array, "size size"], exponent: Scalar) -> Float[Array, "size size"]:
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
@full_products()
def fault_variances(
    model: Linear, prior: Float[Array, "states states"], states: Int[AnyArray, " timed"], rows: Float[Array, " timed"]
) -> tuple[Float[Array, " timed"], Float[Array, "states states"], Flag]:
    """Solve for the variances of the fault `states`, whose time constants are `rows` × dt.

    `model.Q` holds all other variances; `prior` only sets the scale of each state. Returns the variances, the
    steady posterior covariance, and whether a solution was found. Gradients come from the implicit function
    theorem, not from the search.
    """
    scaled, scale = _balanced(model, prior, jnp.zeros(len(prior), bool).at[states].set(True))

    def settle(log_q: Array, model: Linear) -> tuple[Array, Array, Array]:
        return _steady_state(model._replace(Q=model.Q.at[states, states].add(jnp.exp(log_q))))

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
    rough = lax.scan(bisect, (low, high), length=_BISECTIONS)[0][0]
    root, slopes, error = (history[-1] for history in lax.scan(newton, rough, length=_NEWTON_STEPS)[1])
    found = jnp.all(jnp.abs(error) < _TOLERANCE)
    root, slopes = jnp.where(found, root, 0), jnp.where(found, slopes, jnp.eye(len(rows)))
    log_q = root - jnp.where(found, jnp.linalg.solve(slopes, shortfall(root, scaled, rows)), 0)
    return jnp.exp(log_q) * scale[states] ** 2, settle(log_q, scaled)[0] * jnp.outer(scale, scale), found
