import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_close, assert_same_fields, walk

import jaxfdd as fdd


def scale(x, u, p, t):
    return p["gain"] * x + u


def read(x, u, p, t):
    return p["sensitivity"] * x


PLANT = walk(transition=scale, measure=read, params={"gain": 0.9, "sensitivity": 2.0}, x0=[3.0], P0=0.0, Q=0.1)


@pytest.mark.parametrize("kind", [fdd.UKF, fdd.CKF])
def test_multiplicative_noise_has_the_closed_form_moments(kind):
    block = fdd.NonAdditive(kind(PLANT), process={"gain": 0.04, "u": 0.3}, measurement={"sensitivity": 0.25})
    out = fdd.run(block, [np.nan, 7.0])
    mean, variance = 0.9 * 3, 3**2 * 0.04 + 0.3 + 0.1
    # Var(v x) also has the fourth-order term Var(v) Var(x), which no rule of the third degree sees.
    spread = 2**2 * variance + 0.25 * mean**2 + 1
    assert_close(out.innovation_cov[1, 0, 0], spread)
    assert_close(out.mean[1, 0], mean + 2 * variance / spread * (7 - 2 * mean))
    assert_close(out.cov[1, 0, 0], variance - (2 * variance) ** 2 / spread)


def bend(x, u, p, t):
    return jnp.sin(x) + p["w"]


def squint(x, u, p, t):
    return x + 0.3 * x**2 + p["v"]


def test_additive_noise_gives_the_ordinary_ukf_on_uneven_rows():
    plant = walk(transition=bend, measure=squint, params={"w": 0.0, "v": 0.0}, x0=[0.5], Q=0.2, R=0.5)
    rule = {"beta": 0.0, "kappa": 2.0}
    noise = {"process": {"w": 0.2}, "measurement": {"v": 0.4}}
    block = fdd.NonAdditive(fdd.UKF(plant.replace(Q=0.0, R=0.1), **rule), **noise)
    y, t = [0.3, 1.0, np.nan, -0.4, 0.2, 0.6], [0, 1, 2.05, 2.25, 2.25, 3]
    assert_same_fields(fdd.run(block, y, t=t), fdd.run(fdd.UKF(plant, **rule), y, t=t))


def test_long_gaps_strong_tracking_and_gradient():
    def variances(noise):
        inner = fdd.NonAdditive(fdd.EKF(PLANT.replace(params={"gain": 1.0})), process={"u": noise})
        out = fdd.run(fdd.StrongTracking(inner), np.full(2, np.nan), t=np.array([0.0, 5.0]))
        return out.cov[1, 0, 0]

    assert_close(np.array(jax.jit(lambda noise: jax.jvp(variances, (noise,), (1.0,)))(0.3)), [5 * (0.3 + 0.1), 5])


@pytest.mark.parametrize(
    ("noise", "message"),
    [
        ({}, "Name the noise"),
        ({"process": {"gian": 1}}, "Did you mean 'gain'"),
        ({"measurement": {"u": -1}}, "zero or"),
    ],
)
def test_bad_noise(noise, message):
    with pytest.raises(fdd.InputError, match=message):
        fdd.NonAdditive(fdd.UKF(PLANT), **noise)
