"""What the second release added, as the functions that observe it: logs and off-policy values.

``python tests/api/released_logs.py FOLDER`` records it, as `released.py` does for the first.
"""

import json
import pickle
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd

sys.path.insert(0, str(Path(__file__).parent.parent))

import released
from support import EVALUATORS, SUPPLIED, fixed_walk

import kerneltd as ktd

WARDS, DOSES = ["icu", "général", "cardiac"], ["none", "high"]


def chart():
    """Named columns, labels, and cut episodes with no last successor, some of one step."""
    patient = np.arange(60).repeat(np.arange(60) % 5 + 1)
    k, last = np.arange(len(patient)), np.r_[np.diff(patient) > 0, True]
    table = {"episode": patient, "pulse": k * k % 7 % 3, "ward": np.take(WARDS, k * k // 5 % 3)}
    table |= {"action": np.take(DOSES, k * k // 3 % 2), "reward": k % 11 / 4, "propensity": 0.5}
    table["terminated"] = last & (patient % 3 > 0)
    return ktd.load_dataset(pd.DataFrame(table), columns={"observations": ["pulse", "ward"]})


def ring():
    """A full replay buffer, whose oldest rows are the end of an episode."""
    from stable_baselines3.common.buffers import ReplayBuffer

    buffer = ReplayBuffer(40, gym.spaces.Discrete(7), gym.spaces.Discrete(2))
    for k in range(50):
        buffer.add(*np.array([[k % 6], [k % 6 + 1], [k // 4 % 2]]), k / 8, k % 6 == 5, [{}])
    return ktd.load_dataset(buffer)


LOGS = {"chart": chart, "ring": ring, "hands": lambda: ktd.collect(gym.make("Blackjack-v1"), 60)}
POLICIES = {"sick": lambda x: DOSES[int(x[0] > 0)], "never": lambda x: "none"}


def see_log(data):
    arrays = *data.points(), data.rewards, data.terminated, data.truncated, data.actions
    found = [*arrays, data.starts(), data.ends(), np.sort(data.episode_returns(0.5))]
    found += [] if data.action_probabilities is None else [data.action_probabilities]
    return [np.ravel(x).tolist() for x in found] + [repr(data.schema)]


def lstdq():
    agent = ktd.KernelLSTDQ(0.5, POLICIES["sick"])
    agent.update_batch(chart())
    return agent


def see_lstdq(agent):
    states = pd.DataFrame({"ward": WARDS, "pulse": [0, 1, 2]})
    return [agent.steps, *agent.predict(states), *agent.action_values(states, DOSES[:1] * 3)]


def ranking():
    return ktd.compare_policies(chart(), POLICIES, gamma=0.5)


def see_value(value):
    numbers = value.estimate, value.low, value.high, value.coverage, value.effective_sample_size
    words = value.reliable, value.warnings, value.confidence, value.method, value.episodes
    return [*numbers, *words, {name: list(check) for name, check in value.checks.items()}]


def see_ranking(found):
    values = {name: see_value(value) for name, value in found.items()}
    return [list(found), values, see_value(found.logger), list(found.difference(*found))]


# How each object is made, and what shows that it is whole.
PICKLES = {
    **{name: (make, see_log) for name, make in LOGS.items()},
    "schema": (lambda: chart().schema, repr),
    "policy_value": (lambda: ranking()["sick"], see_value),
    "ranking": (ranking, see_ranking),
    "names": released.PICKLES["names"],
}


def record(folder):
    for part in ("pickles", "logs", "evaluators"):
        (folder / part).mkdir(parents=True)
    seen = {"names": released.public_names(), "flags": released.flags(), "pickles": {}, "files": {}}
    for name, (make, see) in PICKLES.items():
        (folder / "pickles" / f"{name}.pkl").write_bytes(stored := pickle.dumps(make()))
        seen["pickles"][name] = see(pickle.loads(stored))
    for name, make in LOGS.items():
        make().save(folder / "logs" / f"{name}.npz")
    for name, make in EVALUATORS.items():
        (agent := make()).update_batch(fixed_walk(0, 100))
        agent.save(path := folder / "evaluators" / f"{name}.npz")
        seen["files"][name] = released.predictions(ktd.load(path, **SUPPLIED.get(name, {})))
    lstdq().save(folder / "evaluators" / "lstdq.npz")
    seen["lstdq"] = see_lstdq(lstdq())
    (agent := ktd.KernelLSTDQ(0.5, [[0.5, 0.5]] * 7)).update_batch(ring())
    (folder / "pickles" / "lstdq.pkl").write_bytes(pickle.dumps(agent))
    seen["pickled_lstdq"] = agent.predict(range(6)).tolist()
    (folder / "observed.json").write_text(json.dumps(seen) + "\n")


if __name__ == "__main__":
    record(Path(sys.argv[1]))
