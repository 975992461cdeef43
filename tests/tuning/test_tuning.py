import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxfdd as fdd
from jaxfdd.running.clock import Spacing, with_spacing
from jaxfdd.running.driver import checked_rows
from jaxfdd.tuning import fitting
from jaxfdd.tuning.consistency import check_innovations
from jaxfdd.tuning.likelihood import evaluate
from jaxfdd.tuning.unknowns import Unknowns

TRUE = {"Q[x]": 0.04, "R[y]": 0.25, "decay": 0.2, "gain": 1.5}
FIT = ("Q", "R", "decay", "gain")


def transition(x, u, p, t):
    return x / (1 + p["decay"]) + p["gain"] * p["valve"] * u + p["offset"]


def measure(x, u, p, t):
    return x


def first_order(Q=0.04, R=0.25, P0=1.0, faults=(), **params):
    params = {"decay": 0.2, "gain": 1.5, "valve": 1.0, "offset": 0.0, **params}
    names = {"states": "x", "inputs": "u", "outputs": "y"}
    return fdd.Plant(
        **names, params=params, transition=transition, measure=measure, dt=1, x0=0, P0=P0, Q=Q, R=R, faults=faults
    )


def recorded_log(rows, seed):
    random = np.random.default_rng(seed)
    u, x, y = np.repeat(random.normal(size=rows // 20), 20), random.normal(), np.empty(rows)
    for k in range(rows):
        y[k], x = x + random.normal(0, 0.5), x / 1.2 + 1.5 * u[k] + random.normal(0, 0.2)
    y[random.random(rows) < 0.1] = np.nan
    return fdd.Log(y=y, u=u)


LOGS = [recorded_log(700, 0), recorded_log(300, 1)]


def log_likelihood(Q, R, decay, gain):
    total = 0.0
    for log in LOGS:
        x, P = 0.0, 1.0
        for y, u in zip(log.y[:, 0].tolist(), log.u[:, 0].tolist(), strict=True):
            if y == y:
                total -= ((y - x) ** 2 / (P + R) + np.log(2 * np.pi * (P + R))) / 2
                x, P = x + P / (P + R) * (y - x), P * R / (P + R)
            x, P = x / (1 + decay) + gain * u, P / (1 + decay) ** 2 + Q
    return total


@pytest.fixture(scope="module")
def tuned():
    return fdd.tune(first_order(faults=[fdd.SensorFault("y", 3.0)]), LOGS, fit=FIT, sensitivity=False)


def test_the_maximum_and_its_curvature_are_scipys(tuned):
    start = np.log(list(TRUE.values()))
    best = optimize.minimize(lambda theta: -log_likelihood(*np.exp(theta)), start, method="Nelder-Mead")
    assert tuned.converged and tuned.innovations.consistent and not tuned.warnings
    assert tuned.log_likelihood == pytest.approx(-best.fun, abs=2e-3)
    for (name, estimate), reference in zip(tuned.estimates.items(), np.exp(best.x), strict=True):
        assert abs(estimate - reference) < 0.1 * tuned.standard_errors[name]
    steps = 1e-3 * np.diag(np.exp(best.x))
    curvature = [
        [
            sum(i * j * log_likelihood(*(np.exp(best.x) + i * a + j * b)) for i in (-1, 1) for j in (-1, 1))
            for a in steps
        ]
        for b in steps
    ]
    observed = np.sqrt(np.diag(np.linalg.inv(-np.array(curvature) / 4))) * np.diag(steps)
    # The expected and the observed information differ by sampling error.
    np.testing.assert_allclose(list(tuned.standard_errors.values()), observed, rtol=0.15)


@pytest.mark.parametrize("signs", [(1, 1, 1, 1), (-1, -1, -1, -1), (1, -1, -1, 1), (-1, 1, 1, -1), (-1, -1, 1, 1)])
def test_starts_a_hundred_times_off_recover_the_truth(signs):
    Q, R, decay, gain = (value * 100.0**sign for value, sign in zip(TRUE.values(), signs, strict=True))
    result = fdd.tune(first_order(Q, R, decay=decay, gain=gain), LOGS, fit=FIT)
    assert result.converged
    for name, value in TRUE.items():
        assert abs(result.estimates[name] - value) < 3 * result.standard_errors[name]


def test_the_gradient_matches_finite_differences():
    plant = first_order()
    unknowns, theta = Unknowns(plant, FIT, None), np.array([0.3, -0.2, 0.1, 0.05])
    rows = [checked_rows(plant, log.y, log.u, log.t)[0] for log in LOGS]
    gaussian = with_spacing(fdd.EKF(plant), Spacing.REGULAR)
    fit = evaluate(gaussian, rows, unknowns.values(theta), unknowns.tangents(theta))

    def reference(theta):
        return log_likelihood(*(np.exp(theta) * list(TRUE.values())))

    slopes = [(reference(theta + step) - reference(theta - step)) / 2e-6 for step in 1e-6 * np.eye(4)]
    assert fit.log_likelihood == pytest.approx(reference(theta), rel=1e-12)
    np.testing.assert_allclose(fit.gradient, slopes, rtol=1e-6)


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_units_do_not_matter(tuned, scale):
    logs = [fdd.Log(y=log.y * scale, u=log.u) for log in LOGS]
    result = fdd.tune(first_order(0.04 * scale**2, 0.25 * scale**2, scale**2, gain=1.5 * scale), logs, fit=FIT)
    rescaled = np.array(list(result.estimates.values())) / [scale**2, scale**2, 1, scale]
    np.testing.assert_allclose(rescaled, list(tuned.estimates.values()), rtol=1e-6)


def test_bounds_hold_and_a_parameter_may_start_at_zero():
    shifted = [fdd.Log(y=log.y, u=log.u + 2) for log in LOGS]
    result = fdd.tune(first_order(decay=0.05), shifted, fit=("Q", "R", "decay", "offset"), bounds={"decay": (0, 0.19)})
    assert result.converged and 0.189 < result.estimates["decay"] <= 0.19
    assert result.estimates["offset"] == pytest.approx(-3, abs=0.05)


def test_a_product_of_two_parameters_is_reported_as_inseparable():
    result = fdd.tune(first_order(gain=1.0), LOGS, fit=("R", "decay", "gain", "valve"))
    assert result.inseparable == [["gain", "valve"]]
    assert result.estimates["gain"] * result.estimates["valve"] == pytest.approx(1.5, rel=0.03)
    assert result.standard_errors["gain"] == np.inf > result.standard_errors["decay"]


def test_a_fit_that_stops_early_says_so_and_keeps_its_best_point():
    result = fdd.tune(first_order(1e-4, 1e-3), LOGS, fit=FIT, max_evaluations=3)
    assert not result.converged and "still improving" in result.warnings[0]
    assert result.log_likelihood == max(result.history) > result.history[0]
    assert result.log_likelihood == pytest.approx(log_likelihood(*result.estimates.values()))


def test_ctrl_c_keeps_the_best_point_and_progress_is_shown(monkeypatch, capsys):
    passes = []

    def until_interrupted(*arguments):
        if len(passes) == 3:
            raise KeyboardInterrupt
        passes.append(evaluate(*arguments))
        return passes[-1]

    monkeypatch.setattr(fitting, "evaluate", until_interrupted)
    result = fdd.tune(first_order(1e-4, 1e-3), LOGS, fit=FIT, progress=True)
    assert not result.converged and "interrupted" in result.warnings[0]
    assert result.log_likelihood == max(fit.log_likelihood for fit in passes) > passes[0].log_likelihood
    assert result.log_likelihood == pytest.approx(log_likelihood(*result.estimates.values()))
    assert "Compiling" in capsys.readouterr().err


def test_a_single_variance_is_fitted_held_bounded_or_given_a_prior():
    def best(prior=lambda R: 0):
        return optimize.minimize_scalar(lambda R: prior(R) - log_likelihood(0.1, R, 0.2, 1.5), bounds=(0.01, 1)).x

    def fitted(**settings):
        result = fdd.tune(first_order(Q=0.1, R=0.1), LOGS, **settings)
        assert list(result.estimates) == ["R[y]"] and result.plant.Q.item() == pytest.approx(0.1)
        return result.estimates["R[y]"]

    assert fitted(fit="R[y]") == fitted(hold="Q[x]") == pytest.approx(best(), abs=1e-3)
    assert 0.149 < fitted(fit="R", bounds={"R[y]": (None, 0.15)}) <= 0.15
    with_prior = best(lambda R: ((R - 0.4) / 0.02) ** 2 / 2)
    assert fitted(fit="R", priors={"R[y]": (0.4, 0.02)}) == pytest.approx(with_prior, abs=1e-3)


def test_a_wrong_start_is_fitted_or_at_least_spoils_nothing(tmp_path):
    far = fdd.Log(y=LOGS[0].y + 50 / 1.2 ** np.arange(700)[:, None], u=LOGS[0].u)
    near = fdd.tune(first_order(), LOGS[0]).estimates
    assert fdd.tune(first_order(), far).estimates == pytest.approx(near, rel=0.03)
    result = fdd.tune(first_order(P0=0.0), far, fit=("Q", "R", "x0"))
    assert result.estimates["x0[x]"] == pytest.approx(50 + np.random.default_rng(0).normal(size=36)[-1], abs=1.2)
    fdd.save_tuning(tmp_path / "tuned.json", result)
    assert fdd.load_tuning(tmp_path / "tuned.json", first_order()).x0 == result.plant.x0


def test_a_parameter_that_would_explain_the_misfit_is_pointed_to():
    warnings = " ".join(fdd.tune(first_order(decay=0.3), LOGS).warnings)
    assert "A lower value of decay" in warnings and "offset" not in warnings


def test_a_fit_through_a_table_with_kinks_converges():
    def table(x, u, p, t):
        return jnp.interp(x, jnp.linspace(0, 1, 6), jnp.array([0, 0.2, 0.25, 0.3, 0.5, 0.8])) + p["r"] * u

    signals = {"states": "x", "inputs": "u", "outputs": "y", "dt": 1, "x0": 0.9, "P0": 1e-3, "Q": 1e-8, "R": 1e-5}
    store = fdd.Plant(**signals, params={"r": 0.05}, transition=lambda x, u, p, t: x + u / 2000, measure=table)
    u = -2.0 * (np.arange(1500) // 20 % 2)
    x = 0.9 + (np.cumsum(u) - u) / 2000
    for seed in range(3):
        y = 0.1 * np.sin(2 * np.pi * x) + 0.75 * x + 0.07 * u + np.random.default_rng(seed).normal(0, 3e-4, 1500)
        result = fdd.tune(store, fdd.Log(y=y, u=u), fit=("Q", "R", "r"))
        assert result.converged and result.estimates["r"] == pytest.approx(0.07, abs=5e-4)


def test_a_full_covariance_is_the_sample_covariance():
    y = np.random.default_rng(0).multivariate_normal([0, 0], [[4, -0.03], [-0.03, 4e-4]], 500)
    known = fdd.Plant(
        states="x",
        outputs=("a", "b"),
        transition=measure,
        measure=lambda x, u, p, t: jnp.tile(x, 2),
        dt=1,
        x0=0,
        P0=0,
        Q=0,
        R=1,
    )
    result = fdd.tune(known, fdd.Log(y=y), fit="R:full")
    np.testing.assert_allclose(result.plant.R, y.T @ y / 500, rtol=5e-3)
    assert result.standard_errors["R[a]"] == pytest.approx(result.estimates["R[a]"] * np.sqrt(2 / 500))


def test_coloured_or_oversized_innovations_are_inconsistent():
    white = np.random.default_rng(0).normal(size=(2000, 1))
    assert check_innovations([white], ["y"]).consistent
    assert not check_innovations([1.1 * white], ["y"]).consistent
    coloured = check_innovations([(white[1:] + white[:-1]) / np.sqrt(2)], ["y"])
    assert not coloured.consistent and coloured.autocorrelation["y"] == pytest.approx(0.5, abs=0.05)


def test_a_slow_sensors_autocorrelation_is_that_of_its_readings():
    readings = np.convolve(np.random.default_rng(0).normal(size=501), [0.5**0.5] * 2, "valid")[:, None]
    rows = np.full((2000, 1), np.nan)
    rows[[0, 1, *range(8, 2000, 4)]] = readings
    assert check_innovations([rows], ["y"]) == check_innovations([readings], ["y"])


def test_a_stored_tuning_opens_whole_and_only_for_its_plant(tuned, tmp_path):
    fdd.save_tuning(path := tmp_path / "tuned.json", tuned)
    loaded = fdd.load_tuning(path, first_order(1, 1, decay=9, faults=tuned.plant.faults))
    assert float(loaded.alarm_level) == pytest.approx(2 / 2 ** (1 / 3) * tuned.healthy_peak)
    assert jax.tree.all(jax.tree.map(np.array_equal, loaded, tuned.plant))
    with pytest.raises(fdd.InputError, match=r"made for the plant 'plant'.*'tclab'"):
        fdd.load_tuning(path, fdd.plants.tclab())
    path.write_text(json.dumps({**json.loads(path.read_text()), "version": 99}))
    with pytest.raises(fdd.InputError, match="version 99"):
        fdd.load_tuning(path, loaded)


def test_a_version_1_tuning_opens(tmp_path):
    (path := tmp_path / "old.json").write_text(
        """{"format": "jaxfdd-tuning", "version": 1,
        "plant": {"name": "rig", "states": ["x"], "inputs": ["u"], "outputs": ["y"], "dt": 1.0},
        "values": {"Q": [2.0], "R": [3.0], "params": {"decay": 0.5}, "alarm_level": 40.0}}"""
    )
    plant = fdd.load_tuning(path, first_order())
    assert [value.item() for value in (plant.Q, plant.R, plant.params["decay"], plant.alarm_level)] == [2, 3, 0.5, 40]
    with pytest.raises(fdd.InputError, match="'rig', not 'other'"):
        fdd.load_tuning(path, first_order().replace(name="other"))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"fit": ("Q", "gian")}, "Did you mean 'gain'"),
        ({"fit": ()}, "Nothing to fit"),
        ({"fit": ("Q", "Q:full")}, "twice"),
        ({"fit": "gain", "bounds": {"gain": (2, 3)}}, "not strictly inside"),
        ({"bounds": {"gain": (0, 3)}}, "not being fitted"),
        ({"hold": "gain"}, "to hold"),
        ({"fit": "R", "hold": "R[y]"}, "Nothing is left"),
        ({"priors": {"gain": (1, 1)}}, "in priors"),
        ({"priors": {"R[y]": (1, 0)}}, "must be positive"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(fdd.InputError, match=message):
        fdd.tune(first_order(), LOGS, **settings)


def test_a_start_that_breaks_the_filter_names_the_log_and_row():
    u = LOGS[1].u.copy()
    u[7] = np.inf
    with pytest.raises(fdd.RunError, match="log 2 broke down at row 7"):
        fdd.tune(first_order(), [LOGS[0], fdd.Log(y=LOGS[1].y, u=u)], fit=FIT)


def test_the_gradient_of_a_long_run_is_checkpointed():
    def likelihood(Q, y):
        return fdd.run(fdd.EKF(first_order(Q)), y, save=["log_likelihood"]).log_likelihood.sum()

    y = np.random.default_rng(0).normal(size=10_000)
    gradient = jax.jit(jax.grad(likelihood)).lower(0.04, y).compile()
    slope = float(likelihood(0.04 + 1e-7, y) - likelihood(0.04 - 1e-7, y)) / 2e-7
    assert float(gradient(0.04, y)) == pytest.approx(slope, rel=1e-6)
    # Without checkpoints every row would keep dozens of numbers.
    assert gradient.memory_analysis().temp_size_in_bytes < 6 * y.nbytes
