"""Every speed figure in one command, as JSON and a plot: python benchmarks/speed.py --out speed

Filters run on a chain of tanks of each size, against dynamax as documented (`jit(vmap)`) and at its best (the same
in tiles, a thread per core). Contenders take turns in one process, and nothing is timed until their answers agree.
"""

import argparse
import importlib.metadata
import json
import platform
import statistics
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, extended_kalman_filter, unscented_kalman_filter
from filter_speed import FILTERS, processor
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter
from matplotlib.figure import Figure

import jaxfdd as fdd
from jaxfdd.running.tiles import worker_count

ROWS, PEER_TILE = 200, 64


def drain(x, xp=jnp):
    """One step of a chain of tanks, each draining into the next."""
    flow = 0.05 * xp.sqrt(xp.abs(x))
    return x - flow + xp.concatenate([xp.full(1, 0.05), flow[:-1]])


def chain(states):
    names = [f"h{i}" for i in range(states)]
    noise = {"P0": 1e-3, "Q": 1e-5, "R": 1e-2}
    functions = {"transition": lambda x, u, p, t: drain(x), "measure": lambda x, u, p, t: x[::2]}
    return fdd.Plant(states=names, outputs=names[::2], dt=1, x0=np.ones(states), **functions, **noise)


def readings(plant, runs):
    return jnp.asarray(1 + 0.1 * np.random.default_rng(0).normal(size=(runs, ROWS, len(plant.outputs))))


def dynamax_batch(plant, settings):
    model = ParamsNLGSSM(plant.x0, plant.P0, drain, plant.Q, lambda x: x[::2], plant.R)
    run, arguments = (extended_kalman_filter, ()) if settings is None else (unscented_kalman_filter, (settings,))
    return jax.jit(jax.vmap(lambda y: run(model, y, *arguments, output_fields=[]).marginal_loglik))


def in_tiles(batched, ys):
    tiles = np.split(np.asarray(ys), range(PEER_TILE, len(ys), PEER_TILE))
    with ThreadPoolExecutor(worker_count()) as pool:
        return np.concatenate(list(pool.map(lambda tile: np.asarray(batched(tile)), tiles)))


def race(contenders, units, repeats, *, agree=False):
    """Nanoseconds per unit of work and seconds of compiling, for each contender. `units` may differ by name."""

    def timed(function):
        start = time.perf_counter()
        answer = jax.block_until_ready(function())
        return time.perf_counter() - start, answer

    first = {name: timed(function) for name, function in contenders.items()}
    answers = [np.asarray(answer) for _, answer in first.values()] if agree else []
    for answer in answers[1:]:
        np.testing.assert_allclose(answer, answers[0], rtol=1e-5 if jax.config.jax_enable_x64 else 1e-3)
    turns = [{name: timed(function)[0] for name, function in contenders.items()} for _ in range(repeats)]
    seconds = {name: statistics.median(turn[name] for turn in turns) for name in contenders}
    return {
        name: {
            "ns": round(1e9 * own / (units[name] if isinstance(units, dict) else units)),
            "compile_s": round(first[name][0] - own, 1),
        }
        for name, own in seconds.items()
    }


def batches(name, states, runs, repeats):
    (kind, settings), plant = FILTERS[name], chain(states)
    block, ys, peer = kind(plant), readings(plant, runs), dynamax_batch(plant, settings)
    contenders = {
        "jaxfdd": lambda: np.asarray(fdd.run_batch(block, ys, save=["log_likelihood"]).log_likelihood).sum(axis=1),
        "dynamax": lambda: peer(ys),
        "dynamax tiled": lambda: in_tiles(peer, ys),
    }
    return race(contenders, runs * ROWS, repeats, agree=True)


def whole_campaign(repeats):
    monitor, scenario, plant = fdd.Monitor(fdd.plants.three_tank()), fdd.plants.three_tank_scenario(), chain(5)
    peer, ys = dynamax_batch(plant, None), readings(plant, 1024)
    contenders = {"campaign": lambda: len(fdd.campaign(monitor, scenario, runs=96)), "dynamax EKF": lambda: peer(ys)}
    return race(contenders, {"campaign": 96 * scenario.rows(0.1), "dynamax EKF": 1024 * ROWS}, repeats)


def gradient(repeats):
    plant = chain(5)
    y = readings(plant, 20).reshape(-1, len(plant.outputs))

    def likelihood(Q):
        return fdd.run(fdd.EKF(plant.replace(Q=Q)), y, save=["log_likelihood"]).log_likelihood.sum()

    forward, backward, Q = jax.jit(likelihood), jax.jit(jax.grad(likelihood)), jnp.diag(plant.Q)
    return race({"gradient": lambda: backward(Q), "forward": lambda: forward(Q)}, len(y), repeats)


def live_step(repeats):
    plant = chain(5)
    block, y = fdd.UKF(plant), np.asarray(readings(plant, 1)[0])

    def ours():
        state = block.init()
        for row in y:
            state, out = block.step(state, row)
            mean = np.asarray(out.mean)
        return mean

    def filterpy():
        points = MerweScaledSigmaPoints(5, alpha=1, beta=2, kappa=0)
        ukf = UnscentedKalmanFilter(5, 3, 1, lambda x: x[::2], lambda x, dt: drain(x, np), points)
        ukf.x, ukf.P, ukf.Q, ukf.R = (np.array(value) for value in (plant.x0, plant.P0, plant.Q, plant.R))
        for row in y:  # Its extra prediction before the first row is forgotten by the last.
            ukf.predict()
            ukf.update(row)
        return ukf.x

    return race({"jaxfdd": ours, "filterpy": filterpy}, ROWS, repeats, agree=True)


def plot(results, path):
    figure = Figure(figsize=(7, 0.8 + 0.25 * len(results)), layout="constrained")
    ax = figure.add_subplot(xscale="log", xlabel="speed of jaxfdd over that of the peer")
    for peer in ("dynamax", "dynamax tiled"):
        ax.plot([own[peer]["ns"] / own["jaxfdd"]["ns"] for own in results.values()], list(results), "o", label=peer)
    ax.axvline(1, color="0.5")
    ax.legend()
    figure.savefig(path, dpi=150)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--out", type=Path, default=Path("speed"), help="the results go to OUT.json and OUT.png")
    parser.add_argument("--filters", nargs="+", default=list(FILTERS), choices=list(FILTERS))
    parser.add_argument("--states", nargs="+", type=int, default=[2, 5, 10, 30])
    parser.add_argument("--runs", nargs="+", type=int, default=[1, 1024])
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--float32", action="store_true")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", not options.float32)

    results = {
        "hardware": f"{processor()}, {worker_count()} workers on {jax.devices()[0].device_kind}",
        "versions": {
            "python": platform.python_version(),
            **{name: importlib.metadata.version(name) for name in ("jax", "dynamax", "filterpy")},
        },
        "precision": str(jnp.result_type(float)),
        "batches": {},
    }
    for name in options.filters:
        for states in options.states:
            for runs in options.runs:
                label = f"{name}, {states} states, {runs:,} runs"
                results["batches"][label] = batches(name, states, runs, options.repeats)
                print(label, results["batches"][label], flush=True)
    for work in (live_step, gradient, whole_campaign):
        results[work.__name__] = work(options.repeats)
        print(work.__name__, results[work.__name__], flush=True)
    options.out.with_suffix(".json").write_text(json.dumps(results, indent=2))
    plot(results["batches"], options.out.with_suffix(".png"))


if __name__ == "__main__":
    main()
