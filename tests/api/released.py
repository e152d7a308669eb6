"""What a release promises, as the functions that observe it.

``python tests/api/released.py FOLDER`` records those observations, with the files that users store,
for the code as it stands. `test_release.py` holds every later release to them.
"""

import inspect
import json
import pickle
import shlex
import shutil
import sys
import tempfile
from pathlib import Path

import gymnasium as gym
import numpy as np

sys.path.insert(0, str(Path(__file__).parent.parent))

from support import EVALUATORS, GRID, K2, RELEASED, SUPPLIED, fixed_walk, python

import kerneltd as ktd
from kerneltd.scripts.cli import kerneltd as command_group

TD_FILES = [name for name in RELEASED if name not in ("lstd", "mc")]
SWEEPS = {
    "sweep": {"grid": {"steps": [100, 200], "agent": ["td", "skip"]}, "epsilon": 0.5},
    "sweep_of_objects": {
        "grid": {"steps": [100], "kernel": [K2, ktd.MaternKernel(0.2)]},
        "reward": ktd.SmoothReward(2),
        "step_size": ktd.PowerSchedule(0.2),
    },
    "sweep_of_classes": {"grid": {"steps": [50], "agent": [ktd.KernelLSTD, ktd.KernelMonteCarlo]}},
}
CHECKPOINT = "--preset anytime --epsilon 0.5 --reward cos --seed 3"
RUNS = [
    "",
    "--seed 5 --reward cos --order 1 --preset 1a",
    "--agent projected",
    "--agent projected --preset 2i",
    "--agent skip --epsilon 0.3 --radius 3",
    "--agent skip --skip 2 --theta 0 --regularization-scale 2",
    "--smoothness 2 --max-episode-steps 1 --preset 1c",
    "--matern-smoothness 2.5 --bandwidth 0.2 --rank 30 --approximation fourier --averaging tail",
    "--env TorusMRP-v0 --agent projected --order 1 --step-size 0.02 --steps 300",
    "--env RandomWalk5-v0 --gamma 1 --agent td --trace-decay 0.5 --steps 500",
    "--env FrozenLake-v1 --agent td --preset 1b --steps 2000",
]


def parameters(function):
    """Each argument's name, kind and default."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
        if p.name != "self"
    ]


def public_names():
    """The arguments of every public function, class and method; None for any other member."""
    found = {}
    for name in ktd.__all__:
        value = getattr(ktd, name)
        if not (inspect.isclass(value) or inspect.isfunction(value)):
            continue
        found[name] = None if name == "Evaluator" else parameters(value)
        for base in getattr(value, "__mro__", ()):
            members = [*vars(base), *vars(base).get("__annotations__", ())]
            for member in members if base.__module__.startswith("kerneltd") else ():
                if not member.startswith("_"):
                    item = getattr(value, member, None)
                    is_method = inspect.isfunction(item) or inspect.ismethod(item)
                    found[f"{name}.{member}"] = parameters(item) if is_method else None
    return found


def flags():
    return {
        name: sorted(flag for option in command.params for flag in option.opts)
        for name, command in command_group.commands.items()
    }


def predictions(agent):
    """Before and after 100 more steps."""
    before = agent.predict(GRID).tolist()
    agent.update_batch(fixed_walk(100, 200))
    return [before, agent.predict(GRID).tolist()]


def _trained(name):
    agent = EVALUATORS[name]()
    agent.update_batch(fixed_walk(0, 100))
    return agent


def _linear_lstd():
    """With every choice fixed, so that a better search leaves its values as they are."""
    agent = ktd.KernelLSTD(0.5, ktd.LinearKernel(), regularization=0.01, trace_decay=0.5)
    agent.update_batch(fixed_walk(0, 100))
    return agent


def _result(name):
    return ktd.evaluate(ktd.KernelTD(ktd.GaussianKernel(), 0.5), gym.make(name), 30)


def _see_result(result):
    return [
        result.steps,
        result.yardstick.error(lambda x: np.ones(len(x))),
        *result.history["step"],
    ]


def _see_batch(data):
    return [
        *data.returns(0.5)[0],
        *data[3:9].points()[1].ravel(),
        *data.terminated,
        *data.truncated,
    ]


def _circle():
    return gym.make("KernelMRP-v0")


# How each object is made, and numbers that show that it is whole.
PICKLES = {
    **{
        name: (lambda name=name: _trained(name), predictions)
        for name in ("tree_tail", "table", "custom", "linear", "two_phase", "projected", "skip")
    },
    "lstd": (_linear_lstd, predictions),
    "mc": (lambda: _trained("mc"), lambda agent: [agent.steps, agent.rank, agent.gamma]),
    "transitions": (lambda: fixed_walk(0, 40), _see_batch),
    "kernels": (
        lambda: [K2, ktd.GaussianKernel(0.3), ktd.MaternKernel(0.3, 2.5), ktd.DiracKernel()],
        lambda kernels: [kernel(GRID[:4]).tolist() for kernel in kernels],
    ),
    "reward": (lambda: ktd.SmoothReward(2), lambda reward: reward(GRID).tolist()),
    "interval": (lambda: _linear_lstd().interval(GRID[:3]), lambda x: [*x.low, *x.high]),
    "result": (lambda: _result("BoyanChain-v0"), _see_result),
    "held_out_result": (lambda: _result("Blackjack-v1"), _see_result),
    "comparison": (
        lambda: ktd.compare({"td": EVALUATORS["table"]}, gym.make("BoyanChain-v0"), 50, seeds=2),
        lambda comparison: [comparison.rows[0][key] for key in ("error", "error_high")],
    ),
    "sweep_result": (
        lambda: ktd.sweep(seeds=2, jobs=1, **SWEEPS["sweep"]),
        lambda result: [[*curve.slope(), *curve.means[0]] for curve in result.curves],
    ),
    "estimate": (lambda: PICKLES["sweep_result"][0]().curves[0].slope(), list),
    "rollouts": (
        lambda: ktd.monte_carlo_values(_circle(), gamma=0.5, states=3, rollouts=2),
        lambda found: [*found.values, found.noise],
    ),
    "chain_theory": (
        lambda: ktd.ChainTheory(gym.make("FiniteMRP-v0"), ktd.MaternKernel(), 0.5),
        lambda theory: [theory.squared_error(theory.fixed_point(0.1)), theory.mixing_distance(2)],
    ),
    "circle_theory": (
        lambda: ktd.CircleTheory(_circle(), K2, 0.5, modes=8),
        lambda theory: [theory.squared_error(theory.fixed_point(0.1))],
    ),
    "error_split": (lambda: PICKLES["circle_theory"][0]().split_error(_trained("tree")), list),
    "divergence": (lambda: ktd.DivergenceError("blew up", 7), lambda error: [error.step]),
    "run": (
        lambda: ktd.Run(_trained("table"), None, 1, 200, 100, None),
        lambda run: [run.agent.steps, run.steps],
    ),
    # Pickles name classes and functions by their module.
    "names": (
        lambda: {name: getattr(ktd, name) for name in public_names() if "." not in name},
        lambda names: [value is getattr(ktd, name) for name, value in names.items()],
    ),
}


def _train(flags, logdir):
    program = "from kerneltd.scripts.cli import main; main()"
    done = python("-c", program, "train", "--json", "--logdir", logdir, *shlex.split(flags))
    return json.loads(done.stdout)


def record(folder):
    (folder / "pickles").mkdir(parents=True)
    seen = {"names": public_names(), "flags": flags(), "pickles": {}}
    for name, (make, see) in PICKLES.items():
        stored = pickle.dumps(make())
        (folder / "pickles" / f"{name}.pkl").write_bytes(stored)
        seen["pickles"][name] = np.array(see(pickle.loads(stored)), float).tolist()
    seen["files"] = {
        name: predictions(ktd.load(folder / f"{name}.npz", **SUPPLIED.get(name, {})))
        for name in TD_FILES
    }
    for name, arguments in SWEEPS.items():
        ktd.sweep(seeds=2, out=folder / f"{name}.csv", jobs=1, **arguments)
    with tempfile.TemporaryDirectory() as logdir:
        summaries = [_train(flags, logdir) for flags in RUNS]
        seen["summary"] = sorted(summaries[0])
        seen["runs"] = {f: s["squared_error"] for f, s in zip(RUNS, summaries, strict=True)}
        shutil.copy(_train(f"{CHECKPOINT} --steps 150", logdir)["checkpoint"], folder)
        seen["resumed"] = _train(f"{CHECKPOINT} --steps 400", logdir)["squared_error"]
    (folder / "observed.json").write_text(json.dumps(seen) + "\n")


if __name__ == "__main__":
    record(Path(sys.argv[1]))
