"""The speed and memory targets, each a ratio within this run: python benchmarks/speed.py"""

import argparse
import functools
import itertools
import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from unittest import mock

import gymnasium as gym
import numpy as np
from llvmlite.binding import get_host_cpu_name
from numpy._core import _multiarray_umath as cpu

import kerneltd as ktd
from kerneltd.analysis.reporting import figures
from kerneltd.analysis.reporting.tables import text_table

ENV, QUERIES = gym.make("KernelMRP-v0"), np.linspace(0, 1, 9)


def agent(n, kernel=None, **options):
    return ktd.KernelTD.from_theory(kernel or ktd.SplineKernel(2), 0.5, n, -0.25, **options)


def seconds(work, repeats=5):
    """The best of a few runs, which leaves out compilation and other programs' noise."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return min(times)


def ratio(first, second, rounds=5):
    """Of the least that two timers give. They take turns, so that a busy spell slows both."""
    return np.divide(*np.min([(first(), second()) for _ in range(rounds)], axis=0))


def ours(n, repeats=3, **options):
    return seconds(lambda: ktd.evaluate(agent(n), ENV, n, **options), repeats)


def baseline(name, n):
    """Its timer, on data that is already collected, after checking that it gets our answer."""
    import td_baselines

    data, exact, function = ktd.collect(ENV, n), agent(n), getattr(td_baselines, name)
    exact.update_batch(data)
    arguments = 0.5, exact.regularization, exact.step_size, QUERIES
    np.testing.assert_allclose(function(data, *arguments), exact.predict(QUERIES), rtol=1e-8)
    return lambda: seconds(lambda: function(data, *arguments), 1)


def _long_run(n, epsilon, options):
    result = ktd.evaluate(agent(n, **options), gym.make("KernelMRP-v0", epsilon=epsilon), n)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return result.squared_error, peak * (1 if sys.platform == "darwin" else 1024) / 1e9


def in_new_process(n, epsilon=0.8, **options):
    """The error, and the whole process's peak memory in GB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(_long_run, n, epsilon, options).result()


def leads_over_dense():
    sizes = {"compiled_loop": 10**5, "numpy_recursion": 20_000}
    return [ratio(baseline(name, n), functools.partial(ours, n, 9)) for name, n in sizes.items()]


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


def first_and_second(*flags):
    """The seconds of `kerneltd train` with nothing compiled yet, and then again."""
    with tempfile.TemporaryDirectory() as folder:
        command = sys.executable, "-m", "kerneltd.scripts.train", "--logdir", folder, *flags
        options = {"env": os.environ | {"NUMBA_CACHE_DIR": folder}, "capture_output": True}
        return [
            seconds(lambda: subprocess.run(command, check=True, **options), 1) for _ in range(2)
        ]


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
        return ratio(lambda: ours(n, 1, callbacks=[log]), lambda: ours(n, 1))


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

    return ratio(lambda: seconds(updates, 1), steps, rounds)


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
    return seconds(lambda: rbf_sampler_loop(*arguments), 3) / seconds(run)


def rows():
    """The work, the measured figure, and the least and the most that it may be."""
    leads = with_avx2(leads_over_dense)
    yield "compiled dense loop ÷ `evaluate`, n = 10⁵, with AVX2", leads[0], 80, None
    yield "NumPy recursion ÷ `evaluate`, n = 2·10⁴, with AVX2", leads[1], 200, None
    yield (
        "time at n = 10⁶ ÷ at 10⁵",
        ratio(lambda: ours(10**6, 1), lambda: ours(10**5), 9),
        None,
        20,
    )
    for epsilon in (0.8, 0.01):
        error, peak = in_new_process(10**7, epsilon)
        yield f"peak GB at n = 10⁷, ε = {epsilon}", peak, None, 1.5
        yield (
            f"error at n = 10⁷ ÷ at 10⁶, ε = {epsilon}",
            error / in_new_process(10**6, epsilon)[0],
            None,
            1,
        )
    yield "time with TensorBoard ÷ without, n = 10⁶", with_tensorboard(10**6), None, 2
    yield "one `update` at n = 10⁵ ÷ one CartPole `step`", update_against_step(), None, 1
    for name in ("cholesky", "nystrom"):
        yield f"% change in error with rank 100, {name}, n = 10⁴", 100 * rank_error(name), None, 5
    peaks = [in_new_process(n, rank=100)[1] for n in (10**5, 10**6)]
    yield "peak memory with rank 100, n = 10⁶ ÷ 10⁵", peaks[1] / peaks[0], None, 1.02
    yield "`RBFSampler` loop ÷ 100 random features, n = 10⁵", random_features(), 5, None
    cartpole = "--env", "CartPole-v1"
    cold, warm = first_and_second()
    yield "first `train` ÷ second", cold / warm, None, 3
    cold, warm = first_and_second(*cartpole)
    yield "first `train` ÷ second, on CartPole", cold / warm, None, 3
    one_point = first_and_second(*cartpole, "--log-every", "20000")[1]
    yield "the default `train` on CartPole ÷ with one log point", warm / one_point, None, 2
    runs = itertools.product(("CartPole-v1", "Pendulum-v1"), (300, 1000, 3000, 20_000))
    yield (
        "env steps taken ÷ asked for, worst from 300 up",
        max(itertools.starmap(steps_taken, runs)),
        None,
        3,
    )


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
    in_new_process(1000, rank=100), in_new_process(1000)  # compiling would count as memory
    table = []
    for work, value, least, most in rows():
        met = value >= least if most is None else value <= most
        target = f"≥ {least}" if most is None else f"≤ {most}"
        table.append((work, f"{value:.3g}", target, "yes" if met else "NO"))
    print(text_table(("work", "measured", "target", "met"), table))
    print(
        f"On {get_host_cpu_name()}, `evaluate` took {ours(10**5, 9):.3f} s at n = 10⁵, "
        f"and {ours(10**6):.2f} s at 10⁶."
    )
    if arguments.plot:
        plot(arguments.plot)
    sys.exit(any(row[-1] == "NO" for row in table))


if __name__ == "__main__":
    main()
