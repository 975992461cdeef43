import jax
import numpy as np
import pytest
from scipy import integrate

from jaxfdd.numerics.truncated import truncated_normal

CENTRES, WIDTHS = (
    part.ravel() for part in np.meshgrid([-300, -20, -5.2, -1, 0, 0.3, 2, 6, 40], [1e-6, 0.01, 0.09, 0.5, 3, 14, 80])
)


def by_quadrature(centre, width):
    low, high = centre - width / 2, centre + width / 2
    top = np.clip(0, low, high)
    # Counted from the highest point, and only as far as the density is anything.
    reach = 40 / max(1, abs(top))
    edges = max(low - top, -reach), min(high - top, reach)
    mass, first, second = (
        integrate.quad(lambda s, n=n: s**n * np.exp(-s * (top + s / 2)), *edges, epsabs=1e-13 * width ** (n + 1))[0]
        for n in range(3)
    )
    return (
        top + first / mass,
        second / mass - (first / mass) ** 2,
        np.log(mass / width / np.sqrt(2 * np.pi)) - top**2 / 2,
    )


@pytest.mark.parametrize(("x64", "tolerance"), [(True, 1e-6), (False, 3e-3)])
def test_the_moments_hold_however_narrow_or_far_out_the_interval_is(x64, tolerance):
    expected = np.array([by_quadrature(*each) for each in zip(CENTRES, WIDTHS, strict=True)]).T
    with jax.enable_x64(x64):
        np.testing.assert_allclose(jax.jit(truncated_normal)(CENTRES, WIDTHS), expected, rtol=tolerance, atol=tolerance)
        slopes = jax.jit(jax.grad(lambda *given: sum(truncated_normal(*given)).sum(), (0, 1)))(CENTRES, WIDTHS)
    assert np.isfinite(slopes).all()
