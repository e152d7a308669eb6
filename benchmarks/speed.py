"""The speed and memory targets, each a ratio within this run: python benchmarks/speed.py"""

import argparse
import functools
import itertools
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from unittest import mock

import gymnasium as gym
import numpy as np
from harness import Check, in_new_process, report, seconds, time_ratio
from llvmlite.binding import get_host_cpu_name
from numpy._core import _multiarray_umath as cpu
from plain_collision import PlainTD, plain_run

import kerneltd as ktd
from kerneltd.analysis.reporting import figures

ENV, QUERIES = gym.make("KernelMRP-v0"), np.linspace(0, 1, 9)
ROOT, FIRST_RELEASE = Path(__file__).parent.parent, "b85efbd"


def agent(n, kernel=None, **options):
    return ktd.KernelTD.from_theory(kernel or ktd.SplineKernel(2), 0.5, n, -0.25, **options)


def ours(n, repeats=3, **options):
    return seconds(lambda: ktd.evaluate(agent(n), ENV, n, **options), repeats)


def baseline(name, n):
    """Its timer, on data that is already collected, after checking that it gets our answer."""
    import td_baselines

    data, exact, function = ktd.collect(ENV, n), agent(n), getattr(td_baselines, name)
    exact.update_batch(data)
    arguments = 0.5, exact.regularization, exact.step_size, QUERIES
    np.testing.assert_allclose(function(data, *arguments), exact.predict(QUERIES), rtol=1e-8)
    return lambda: seconds(lambda: function(data, *arguments))


def final_error(n, epsilon=0.8, rank=None):
    env = gym.make("KernelMRP-v0", epsilon=epsilon)
    return ktd.evaluate(agent(n, rank=rank), env, n).squared_error


def leads_over_dense():
    sizes = {"compiled_loop": 10**5, "numpy_recursion": 20_000}
    return [
        time_ratio(baseline(name, n), functools.partial(ours, n, 9)) for name, n in sizes.items()
    ]


def with_avx2(work):
    """On a processor with AVX-512, run in a new process in which numba and NumPy do without it."""
    wide = [name for name in cpu.__cpu_dispatch__ if "512" in name or name == "X86_V4"]
    if not any(map(cpu.__cpu_features__.get, wide)):
        return work()
    limits = {
        "NUMBA_CPU_NAME": "haswell",
        "NUMBA_CPU_FEATURES": "",
        "NPY_DISABLE_CPU_FEATURES": " ".join(wide),
    }
    with (
        mock.patch.dict(os.environ, limits),
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
    ):
        return pool.submit(work).result()


def command_seconds(command, *flags, **variables):
    """The time of a whole command, in a new folder and with these environment variables."""
    line = sys.executable, "-m", f"kerneltd.scripts.{command}", *flags
    with tempfile.TemporaryDirectory() as folder:
        options = {"cwd": folder, "env": os.environ | variables, "capture_output": True}
        return seconds(lambda: subprocess.run(line, check=True, **options))


def first_and_second(*flags, rounds=1):
    """The seconds of `kerneltd train` with nothing compiled yet, and then again."""

    def pair():
        with tempfile.TemporaryDirectory() as cache:
            return [command_seconds("train", *flags, NUMBA_CACHE_DIR=cache) for _ in range(2)]

    return np.min([pair() for _ in range(rounds)], axis=0)


def install(folder, commit=None):
    """Install a commit, or else the working tree, for a PYTHONPATH to name."""
    source = f"git+{ROOT.as_uri()}@{commit}" if commit else ROOT
    pip = sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target"
    subprocess.run([*pip, folder, source], check=True, capture_output=True)
    return folder


def against_first_release():
    """The time of `reproduce` and of `train`, as a share of the first release's."""
    with tempfile.TemporaryDirectory() as now, tempfile.TemporaryDirectory() as then:
        paths = install(now), install(then, FIRST_RELEASE)

        def share(command, rounds):
            timers = [functools.partial(command_seconds, command, PYTHONPATH=x) for x in paths]
            return time_ratio(*timers, rounds)

        return share("reproduce", 4), share("train", 9)


def steps_taken(name, steps):
    """As a share of those asked for. The wrapper also makes the env one that has to be tested."""
    counter = itertools.count()

    class Counted(gym.Wrapper):
        def step(self, action):
            next(counter)
            return self.env.step(action)

    ktd.evaluate(ktd.KernelLSTD(0.99, rank=10), Counted(gym.make(name)), steps)
    return next(counter) / steps


def with_tensorboard(n):
    with tempfile.TemporaryDirectory() as folder:
        log = ktd.TensorBoardCallback(folder)
        return time_ratio(lambda: ours(n, 1, callbacks=[log]), lambda: ours(n, 1))


def update_against_step(calls=2000, rounds=10):
    learner, cartpole = agent(10**5), gym.make("CartPole-v1")
    data = ktd.collect(ENV, 10**5 + rounds * calls)
    learner.update_batch(data[: 10**5])
    rows, x = iter(list(data[10**5 :])), cartpole.reset(seed=0)[0]

    def updates():
        for row in itertools.islice(rows, calls):
            learner.update(*row)

    def steps():
        nonlocal x
        total = 0.0
        for _ in range(calls):
            action, began = int(x[2] + x[3] > 0), time.perf_counter()
            x, _, terminated, truncated, _ = cartpole.step(action)
            total += time.perf_counter() - began
            if terminated or truncated:
                x = cartpole.reset()[0]
        return total

    return time_ratio(lambda: seconds(updates), steps, rounds)


def rank_error(approximation, n=10**4):
    """The worst relative change in the error, over five seeds."""

    def error(seed, **options):
        return ktd.evaluate(agent(n, **options), ENV, n, seed=seed).squared_error

    bounded = {"rank": 100, "approximation": approximation}
    return max(abs(error(seed, **bounded) / error(seed) - 1) for seed in range(5))


def random_features(n=10**5, count=100):
    from td_baselines import rbf_sampler_loop

    data, kernel = ktd.collect(ENV, n), ktd.GaussianKernel(0.1)

    def run():
        learner = agent(n, kernel, rank=count, approximation="fourier")
        learner.update_batch(data)
        return learner.predict(QUERIES)

    arguments = data, 0.5, agent(n).regularization, agent(n).step_size, QUERIES, 0.1, count
    np.testing.assert_allclose(rbf_sampler_loop(*arguments), run(), atol=0.05)
    return seconds(lambda: rbf_sampler_loop(*arguments), 3) / seconds(run, 5)


def collision_sweep(seeds=50, steps=20_000):
    """A plain sweep's time over ours, each on one core. The plain one is timed on one seed."""
    sizes, task = ktd.LinearTD.grid["step_size"], ktd.Task.named("collision")
    table = task.features_for(0).rows

    def plain():
        with np.errstate(all="ignore"):
            return seeds * seconds(
                lambda: [plain_run(table.__getitem__, x, 0, steps) for x in sizes]
            )

    first = itertools.count(0, seeds)  # new seeds each time, so that no steps are at hand already

    def swept():
        chosen = range(start := next(first), start + seeds)
        settings = {"task": "collision", "agent": "linear-td", "jobs": 1}
        return seconds(lambda: ktd.sweep({"step_size": sizes}, chosen, **settings))

    return time_ratio(plain, swept, 3)


def linear_update(calls=5000):
    """Ours over a plain NumPy one, with a feature function that costs next to nothing."""
    task = ktd.Task.named("collision")
    features, data = (
        task.features_for(0).rows.__getitem__,
        ktd.collect(task.env, calls, task.policy),
    )
    rows = [(int(x), reward, int(y), *flags, 1.0) for x, reward, y, *flags in data]
    ours, plain = (kind(features, 0.9, 0.01) for kind in (ktd.LinearTD, PlainTD))
    timers = (
        functools.partial(seconds, lambda x=x: [x.update(*row) for row in rows])
        for x in (ours, plain)
    )
    return time_ratio(*timers, 15)


def baseline_checks():
    yield Check(
        "plain NumPy ÷ `sweep`, Collision with 19 step sizes, 50 seeds", collision_sweep(), least=30
    )
    yield Check("one `LinearTD.update` ÷ a plain NumPy one", linear_update(), most=2)


def checks():
    compiled, recursion = with_avx2(leads_over_dense)
    yield Check("compiled dense loop ÷ `evaluate`, n = 10⁵, with AVX2", compiled, least=70)
    yield Check("NumPy recursion ÷ `evaluate`, n = 2·10⁴, with AVX2", recursion, least=200)
    growth = time_ratio(lambda: ours(10**6, 1), lambda: ours(10**5), 9)
    yield Check("time at n = 10⁶ ÷ at 10⁵", growth, most=20)
    yield from baseline_checks()
    for epsilon in (0.8, 0.01):
        error, peak = in_new_process(final_error, 10**7, epsilon)
        yield Check(f"peak GB at n = 10⁷, ε = {epsilon}", peak, most=1.5)
        fall = error / final_error(10**6, epsilon)
        yield Check(f"error at n = 10⁷ ÷ at 10⁶, ε = {epsilon}", fall, most=1)
    yield Check("time with TensorBoard ÷ without, n = 10⁶", with_tensorboard(10**6), most=2)
    yield Check("one `update` at n = 10⁵ ÷ one CartPole `step`", update_against_step(), most=0.7)
    for name in ("cholesky", "nystrom"):
        change = 100 * rank_error(name)
        yield Check(f"% change in error with rank 100, {name}, n = 10⁴", change, most=5)
    small, large = (in_new_process(final_error, n, 0.8, 100)[1] for n in (10**5, 10**6))
    yield Check("peak memory with rank 100, n = 10⁶ ÷ 10⁵", large / small, most=1.02)
    yield Check("`RBFSampler` loop ÷ 100 random features, n = 10⁵", random_features(), least=5)
    cartpole = "--env", "CartPole-v1"
    cold, warm = first_and_second(rounds=5)
    yield Check("first `train` ÷ second", cold / warm, most=3)
    cold, warm = first_and_second(*cartpole)
    yield Check("first `train` ÷ second, on CartPole", cold / warm, most=3)
    one_point = first_and_second(*cartpole, "--log-every", "20000")[1]
    yield Check("the default `train` on CartPole ÷ with one log point", warm / one_point, most=2)
    runs = itertools.product(("CartPole-v1", "Pendulum-v1"), (300, 1000, 3000, 20_000))
    taken = max(itertools.starmap(steps_taken, runs))
    yield Check("env steps taken ÷ asked for, worst from 300 up", taken, most=3)
    reproduce, train = against_first_release()
    yield Check("`reproduce` ÷ the first release's", reproduce, most=0.75)
    yield Check("the default `train` ÷ the first release's", train, most=1.1)


def plot(path):
    figure, (axes,) = figures.panels()
    curves = {
        "kerneltd, end to end": (ours, [10**3, 10**4, 10**5, 10**6, 10**7]),
        "compiled dense loop": (lambda n: baseline("compiled_loop", n)(), [10**3, 10**4, 10**5]),
        "NumPy recursion": (lambda n: baseline("numpy_recursion", n)(), [10**3, 5000, 20_000]),
    }
    for (label, (timer, sizes)), style in zip(curves.items(), figures.styles(), strict=False):
        axes.plot(sizes, list(map(timer, sizes)), label=label, **style)
    figures.finish_log_axes(axes, "steps n", "seconds")
    axes.set_title("Exact kernel TD with K₂")
    figure.savefig(path)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", metavar="PNG", help="also draw time against n")
    arguments = parser.parse_args()
    final_error(1000, rank=100), final_error(1000)  # compiling would count as memory
    measured = list(checks())
    print(
        f"On {get_host_cpu_name()}, `evaluate` took {ours(10**5, 9):.3f} s at n = 10⁵, "
        f"and {ours(10**6):.2f} s at 10⁶."
    )
    if arguments.plot:
        plot(arguments.plot)
    report(measured)


if __name__ == "__main__":
    main()
