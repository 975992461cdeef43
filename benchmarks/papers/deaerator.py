"""The deaerator study of Fathi, Korbicz and Ramirez: published figures beside the ones obtained here.

Each function in `SECTIONS` returns a list of `Figure`s; `simulated` and `estimates` give the curves behind them.
Expected values come from a separate NumPy model of the same plant. Switch on float64 before calling from elsewhere.
"""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import jaxfdd as fdd
from benchmarks.papers.comparison import Figure, compare
from jaxfdd.detectors.sequential_thresholds import exact_threshold, paper_threshold, run_length
from jaxfdd.plants.deaerator_loop import physics
from jaxfdd.simulation.simulate import bind, record

plant, parts = functools.cache(fdd.plants.deaerator), functools.cache(fdd.plants.deaerator_parts)
REST = np.array([physics.ENTHALPY, physics.PRESSURE])
# By (a, T): the mean time that eq. 38's threshold really gives, and the one-sided threshold that gives T.
SPRT_TABLE = dict(
    zip(
        itertools.product((0.5, 1, 2), (100, 1000, 10_000)),
        zip(
            (198.2, 1821.5, 17938.1, 338.0, 3213.8, 31884.9, 999.4, 9779.9, 97427.9),
            (2.209085, 4.292529, 6.555656, 2.849406, 5.070704, 7.360786, 3.063297, 5.330116, 7.627462),
            strict=True,
        ),
        strict=True,
    )
)


def near(item, published, obtained, expected, tolerance=None, share=1e-6):
    tolerance = share * abs(expected) if tolerance is None else tolerance
    return Figure(item, published, float(obtained), expected - tolerance, expected + tolerance)


def simulated(level=120.0, at=0.0, faults=(), seeds=0, rows=500, demand_noise=0.002, **changes):
    """Closed-loop runs with a set-point step, as {column or state: [runs, rows]}. No seeds means one without noise."""
    whole, scenario = plant(), fdd.plants.deaerator_scenario()
    noise = np.diag(whole.R).copy()
    noise[whole.outputs.index("O_T")] = demand_noise**2
    changes = {"setpoints": {"L": {at: level}}, "R": noise if seeds else 0.0, **changes}
    # Bound together with all the cases, every run has the same shape and one compiled program serves.
    truth = bind(whole, scenario.replace(**changes), [*([case] for case in scenario.cases), faults])[-1]
    logs = [record(truth, 1000, 0, run) for run in range(max(seeds, 1))]
    data = np.stack([np.hstack([log.y, log.u, log.x])[:rows] for log in logs])
    names = (*whole.outputs, *whole.inputs, *(f"true {state}" for state in whole.states))
    columns = dict(zip(names, np.moveaxis(data, -1, 0), strict=True))
    conductance, pressure = physics.line_conductance(columns["true O"]), columns["true P"]
    truths = {
        "C_eq": conductance,
        "true w_p": physics.condensate_flow(conductance, pressure),
        "w_e": physics.steam_flow(physics.STEAM_CONDUCTANCE, pressure),
    }
    columns["true P_p"] = physics.SHUTOFF_PRESSURE - physics.PUMP_DROOP * truths["true w_p"] ** 2
    return {name: np.asarray(column) for name, column in {**columns, **truths}.items()}


def stacked(columns, names):
    return np.stack([columns[name] for name in names], axis=-1) if names else np.zeros((*columns["L"].shape, 0))


def estimates(name, columns, start=None, exact=(), **changes):
    """A local filter's estimates, {state: [runs, rows]}, from `start` = {state: value}. `exact` inputs are true."""
    part = parts()[name]
    x0 = [(start or {}).get(state, value) for state, value in zip(part.states, np.asarray(part.x0), strict=True)]
    ekf = fdd.EKF(part.replace(x0=x0, **changes))
    inputs = stacked(columns, [f"true {each}" if each in exact else each for each in part.inputs])
    means = [fdd.run(ekf, y, u).mean for y, u in zip(stacked(columns, part.outputs), inputs, strict=True)]
    return dict(zip(part.states, np.moveaxis(np.array(means), -1, 0), strict=True))


def _same(x, u, p, t):
    return x


def real_time(a, T):
    """The mean rows between false alarms that eq. 38 really gives, when asked for T at a shift of a."""
    return run_length(a, paper_threshold(a, T))


def sequential_tests(seeds):
    """The time between false alarms on white noise. Simulated ones must be within four standard errors."""
    still = {"states": "x", "outputs": "y", "transition": _same, "measure": _same, "dt": 1, "x0": 0}
    ekf, figures = fdd.EKF(fdd.Plant(**still, P0=0, Q=0, R=1)), []
    noise = np.random.default_rng(0).standard_normal((max(seeds, 8), 30_000, 1))

    def simulate(item, published, test, expected):
        counts = np.asarray(fdd.run_batch(test, noise, save=("alarm",)).alarm).sum(axis=1)
        error = counts.std(ddof=1) / counts.mean() / np.sqrt(len(counts))
        figures.append(near(item, published, noise.size / counts.sum(), expected, share=4 * error))

    for (a, T), (real, threshold) in SPRT_TABLE.items():
        case = f"a = {a}, T = {T}"
        figures.append(near(f"{case}: eq. 38, time by quadrature", str(T), real_time(a, T), real, share=2e-3))
        test = fdd.FeedbackSPRT(ekf, shift=a, direction="up", false_alarm_time=T, rule="paper")
        simulate(f"{case}: eq. 38, time simulated", str(T), test, real)
        figures.append(near(f"{case}: exact threshold", "", exact_threshold(a, T), threshold, 2e-3))
        for kind, sides in itertools.product((fdd.FeedbackSPRT, fdd.SPRT), ("up", "both")):
            test = kind(ekf, shift=a, direction=sides, false_alarm_time=T)
            simulate(f"{case}: {kind.__name__}, {sides}, time simulated", "", test, T)
    matched = fdd.FeedbackSPRT(ekf, alpha=0.01, beta=0.1).threshold
    return [*figures, near("eq. 39, alpha = 0.01, beta = 0.1", "", matched, 5.433261, 1e-5)]


def vessel(seeds):
    """The vessel alone, with the condensate cut to 3e6."""
    flows, volume = (3e6, physics.STEAM, physics.OUTFLOW), 3600 * physics.TOTAL_VOLUME

    @jax.jit
    def rates(t, x):
        heat = flows[0] * physics.CONDENSATE_ENTHALPY + flows[1] * physics.STEAM_ENTHALPY
        return jnp.append(physics.vessel_rates(x[:2], *flows), (heat - flows[2] * physics.saturation(x[1])[0]) / volume)

    start = np.append(REST, 0)
    end = solve_ivp(rates, (0, 60), start, rtol=1e-12, atol=1e-12).y[:, -1]
    mass = [physics.density(h, P) for h, P, _ in (start, end)]
    energy = mass[1] * end[0] - mass[0] * start[0] - physics.GAMMA * (end[1] - start[1])
    imbalance = max(abs(energy - end[2]), abs(mass[1] - mass[0] - 60 * (flows[0] + flows[1] - flows[2]) / volume))
    slopes = jax.grad(physics.density, (0, 1))(*REST)
    return [
        near("alpha_h", "", slopes[0], -4.797676, 1e-5),
        near("alpha_p", "", slopes[1], 3.732659, 1e-5),
        near("dh/dt", "", rates(0.0, start)[0], 0.10525323, 1e-6),
        near("dP/dt", "", rates(0.0, start)[1], 0.13156357, 1e-6),
        near("h after 60 s", "", end[0], 307.424191, 1e-4),
        near("P after 60 s", "", end[1], 107.601768, 1e-4),
        near("L after 60 s", "", physics.level(*end[:2]), 117.117610, 1e-4),
        near("eqs. 6-7 against the balances 4-5", "equal", imbalance, 0, 1e-5),
    ]


def closed_loop(seeds):
    """Poles, and set-point steps without noise."""
    whole, controller = plant(), fdd.plants.deaerator_scenario().controller

    def loop(x):
        readings = whole.observe(x, whole.u0, 0.0)[np.array([0, 2, 3])]
        return whole.advance(x, controller.step(readings, readings, controller.init(), whole.u0, 1.0)[1], 0.0)

    poles = np.sort_complex(np.linalg.eigvals(jax.jit(jax.jacfwd(loop))(whole.x0)))
    expected = (-0.048395, 0.965069, 0.984487 - 0.015962j, 0.984487 + 0.015962j)
    figures = [near("closed-loop poles, largest error", "", np.abs(poles - expected).max(), 0, 1e-4)]
    for level, at_50, lowest, settled in (
        (118.0, {"L": 119.136836, "P": 101.396802, "w_p": 3402966.9}, 117.895274, 259),
        (115.0, {"L": 117.764596, "P": 103.603135, "w_p": 3040925.9}, 114.775886, 253),
    ):
        run, case = simulated(level, rows=1000), f"120 to {level:g}"
        figures += [near(f"{case}: {name} at 50 s", "", run[name][0, 50], value) for name, value in at_50.items()]
        outside = np.flatnonzero(np.abs(run["L"][0] - level) > 0.02 * (120 - level))
        figures.append(near(f"{case}: lowest L", "", run["L"].min(), lowest, 1e-3))
        figures.append(near(f"{case}: 2 % settling time", "", outside[-1] + 1, settled, 3))
    figures.append(near("120 to 115: highest P", "", run["P"].max(), 104.029070, 1e-3))
    for k_a, highest in ((10, 140.993595), (0, 150.780076)):
        run = simulated(140.0, rows=1000, params={"k_a": k_a})
        figures.append(near(f"120 to 140, k_a = {k_a}: highest L", "", run["L"].max(), highest, 0.01))
    return figures


def static_filters(seeds):
    """Sections 4.1 to 4.3, with exact inputs."""
    calm, noisy, figures, exact = simulated(), simulated(seeds=seeds), [], ("P_p", "P", "O")
    for section, name, state, start, published, after, error in (
        (4.1, "line", "C_eq", 2e4, "in 5-6 rows", {1: 23100.0, 5: 28394.581, 6: 28747.658, 10: 29223.687}, 1.08),
        (4.2, "flow", "w_p", 4.3e6, "converges", {1: 3976392.5, 5: 3676091.9, 10: 3651082.7}, 0.87),
        (4.3, "steam", "w_e", 7.5e5, "quickly", {1: 756254.07, 10: 827472.00, 20: 846929.50}, 1.58),
    ):
        path, case = estimates(name, calm, {state: start}, exact)[state][0], f"{section}: {state}"
        figures += [near(f"{case} from {start:g} after {k} rows", published, path[k - 1], after[k]) for k in after]
        # About a plant that stays at rest, so that only the sensor's own noise counts.
        resting = {**noisy, **{key: calm[key].repeat(seeds, 0) for key in calm if key.startswith("true")}}
        output = parts()[name].outputs[0]
        resting[output] = calm[output] + noisy[output] - noisy[f"true {output.replace('P_e', 'P')}"]
        off = estimates(name, resting, exact=exact)[state][:, 100:400] / calm[state][0, 0] - 1
        figures.append(near(f"{case}, RMS error in %", "", 100 * np.sqrt(np.mean(off**2)), error, share=0.15))
    literal = estimates("line", calm, {"C_eq": 2e4}, exact, P0=(0, 2e-4), Q=(0, 1e-4))["C_eq"][0, 99]
    return [*figures, near("4.1 with Q = 1e-4 taken as absolute, after 100 rows", "29300", literal, 20000.014, 1e-3)]


def gain_filters(seeds):
    """Section 4.4: a gain changes at row 34, and the set point at row 53."""
    doubled = {"level": 115.0, "at": 53.0, "faults": [fdd.Step("parameter:k_I", 1.0, onset=34)], "rows": 101}
    calm = estimates("integral", simulated(**doubled))["k_I"][0]
    noisy = estimates("integral", simulated(**doubled, seeds=seeds, demand_noise=0.02))["k_I"][:, 70]
    figures = [
        near("4.4.1: k_I at row 52", "needs the step", calm[52], 0.05, 1e-4),
        near("4.4.1: k_I at row 60", "0.1", calm[60], 0.094348, 1e-4),
        near("4.4.1: k_I at row 70", "0.1", calm[70], 0.100097, 1e-4),
        near("4.4.1: mean k_I at row 70, with noise", "0.1", noisy.mean(), 0.101, 0.003),
    ]
    # The enthalpy at which the level is 121 in.
    enthalpy = physics.ENTHALPY
    for _ in range(4):
        value, slope = jax.value_and_grad(physics.level)(enthalpy, physics.PRESSURE)
        enthalpy -= float((value - 121) / slope)
    halved = {"faults": [fdd.Step("parameter:k_p", -0.5, onset=34)], "rows": 101, "seeds": seeds}
    halved |= {"setpoints": {"L": {0: 121.0, 53: 119.0}}, "x0": (enthalpy, *plant().x0[1:])}
    for sd, expected in ((0.02, 0.092), (0.002, 0.051)):
        found = estimates("proportional", simulated(**halved, demand_noise=sd), R=sd**2, P0=(sd**2, 0, 1e-5))["k_p"]
        figures.append(near(f"4.4.2: mean k_p at row 100, O_T sd {sd}", "0.05", found[:, 100].mean(), expected, 0.004))
    return figures


def vessel_filters(seeds):
    """Sections 4.5 and 4.6."""
    report = fdd.check(parts()["level"])
    print("check:", *report.warnings, "\n")
    figures = [near("4.5: observable states, of 2", "poorly observable", report.state_rank, 1, 0)]
    calm = simulated()
    for start, at_10, at_50, within in ((2e6, 3540486.2, 4495418.9, 29), (6e6, 5084134.7, 4502662.5, 26)):
        path, case = estimates("outflow", calm, {"w_out": start})["w_out"][0], f"4.6 from {start:g}"
        figures += [
            near(f"{case}: w_out at row 10", "converges", path[10], at_10, share=1e-3),
            near(f"{case}: w_out at row 50", "4.5e6", path[50], at_50, share=1e-3),
            near(f"{case}: within 2 % from row", "", np.flatnonzero(abs(path / 4.5e6 - 1) > 0.02)[-1] + 1, within, 3),
        ]
    noisy = estimates("outflow", simulated(seeds=seeds))["w_out"][:, 100:400]
    return [
        *figures,
        near("4.6 with noise: mean w_out", "4.5e6", noisy.mean(), 4.4999e6, share=0.005),
        near("4.6 with noise: RMS error in %", "", 100 * np.sqrt(np.mean((noisy / 4.5e6 - 1) ** 2)), 4.1, share=0.15),
    ]


def isolation(seeds):
    """The signature table's verdict at the last row, for each fault and the healthy plant."""
    table, figures = fdd.plants.deaerator_table(), []
    for case in (None, *fdd.plants.deaerator_scenario().cases):
        name = case.fault if case else "healthy"
        runs = simulated(115.0, 120.0, [case] if case else [], seeds)
        ys, us = stacked(runs, plant().outputs), stacked(runs, plant().inputs)
        out = fdd.run_batch(table, ys, us, save=("alarm", "named", "values"))
        named, own = np.asarray(out.named), np.array([each == name for each in table.fault_names])
        right = named[:, -1, own][:, 0] if case else ~np.asarray(out.alarm).any(axis=1)
        figures.append(Figure(f"{name}: % of runs right", "", 100 * right.mean(), low=95))
        figures.append(Figure(f"{name}: % ever misnamed", "", 100 * named[..., ~own].any(axis=(1, 2)).mean()))
        if case:
            delay = np.median(named[..., own][..., 0].argmax(axis=1)[right]) - 100
            figures.append(Figure(f"{name}: median s until named", "", delay))
        last = np.median(np.abs(out.values[:, -1]), axis=0) * np.sign(np.median(out.values[:, -1], axis=0))
        shown = [i for i, symptom in enumerate(table.symptoms) if abs(last[i]) > symptom.threshold]
        figures += [Figure(f"{name}: {table.symptom_names[i]}", "", last[i]) for i in shown]
    return figures


SECTIONS = {
    section.__name__: section
    for section in (sequential_tests, vessel, closed_loop, static_filters, gain_filters, vessel_filters, isolation)
}


if __name__ == "__main__":
    compare(__doc__, SECTIONS, seeds=200)
