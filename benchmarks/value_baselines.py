"""Other ways to estimate a value function. Each takes transitions and returns a predictor."""

import copy
import inspect

import numpy as np
import tasks
import torch
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.kernel_approximation import RBFSampler
from sklearn.preprocessing import StandardScaler

import kerneltd as ktd


def neural_td(data, gamma, seed, updates=20_000):
    """Two layers of 64 on standardised inputs, with Adam, a cosine decay and a target network.

    Unlike the online `NeuralTD` it has all the data from the start, as `KernelLSTD` has.
    """
    torch.set_num_threads(1)  # faster than two, for a network this small
    torch.manual_seed(seed)
    scaler, unit = StandardScaler().fit(data.observations), data.returns(gamma)[0].std()

    def inputs(observations):
        return torch.tensor(scaler.transform(observations), dtype=torch.float32)

    here, there = inputs(data.observations), inputs(data.next_observations)
    rewards = torch.tensor(data.rewards / unit, dtype=torch.float32)[:, None]
    discounts = torch.tensor(gamma * ~data.terminated, dtype=torch.float32)[:, None]
    linear, relu = torch.nn.Linear, torch.nn.ReLU
    network = torch.nn.Sequential(
        linear(here.shape[1], 64), relu(), linear(64, 64), relu(), linear(64, 1)
    )
    optimiser = torch.optim.Adam(network.parameters(), 2e-3, fused=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, updates)
    for update in range(updates):
        if update % 40 == 0:
            target = copy.deepcopy(network).requires_grad_(False)
        rows = torch.randint(len(data), (256,))
        wanted = rewards[rows] + discounts[rows] * target(there[rows])
        optimiser.zero_grad()
        torch.nn.functional.mse_loss(network(here[rows]), wanted).backward()
        optimiser.step()
        schedule.step()
    return lambda observations: unit * network(inputs(observations)).detach().numpy().ravel()


def boosted_returns(data, gamma, seed):
    """Boosted trees on returns. Cut returns are completed by the previous round's estimate."""
    returns, leftover, last = data.returns(gamma)
    train = np.arange(len(data)) < 0.8 * len(data)  # whole episodes decide when to stop
    x, targets = data.observations, returns
    for _ in range(4):
        model = HistGradientBoostingRegressor(max_iter=300, early_stopping=True, random_state=seed)
        model.fit(x[train], targets[train], X_val=x[~train], y_val=targets[~train])
        model.set_params(max_iter=model.n_iter_, early_stopping=False).fit(x, targets)
        targets = returns + leftover * model.predict(data.next_observations[last])
    return model.predict


def rbf_lstd(data, gamma, seed):
    """LSTD on 500 random features, with the width and the ridge chosen on held-out returns."""
    scaler, cut = StandardScaler().fit(data.observations), len(data) * 4 // 5
    returns, leftover, last = data[cut:].returns(gamma)
    best = np.inf, None

    for width in (0.3, 1, 3):
        sampler = RBFSampler(
            gamma=width / scaler.n_features_in_, n_components=500, random_state=seed
        )
        sampler.fit(data.observations.astype(float))

        def features(observations, sampler=sampler):
            waves = sampler.transform(scaler.transform(observations.astype(float)))
            return np.c_[waves, np.ones(len(waves))]

        here, there = features(data.observations), features(data.next_observations)
        differences = here - gamma * ~data.terminated[:, None] * there
        parts = [
            (here[s].T @ differences[s], here[s].T @ data.rewards[s]) for s in np.s_[:cut, cut:]
        ]
        for ridge in (1e-4, 1e-3, 1e-2, 1e-1, 1):
            weights = np.linalg.solve(parts[0][0] + ridge * np.eye(501), parts[0][1])
            targets = returns + leftover * (there[cut:] @ weights)[last]
            loss = np.mean((here[cut:] @ weights - targets) ** 2)
            if loss < best[0]:
                matrix, vector = parts[0][0] + parts[1][0], parts[0][1] + parts[1][1]
                best = loss, (features, np.linalg.solve(matrix + ridge * np.eye(501), vector))
    features, weights = best[1]
    return lambda observations: features(observations) @ weights


def linear_lstd(data, gamma, seed):
    """LSTD(λ) on the standardised observation, with λ chosen on held-out returns."""
    scaler, cut = StandardScaler().fit(data.observations), len(data) * 4 // 5
    returns, leftover, last = data[cut:].returns(gamma)

    def features(observations):
        return np.c_[scaler.transform(observations), np.ones(len(observations))]

    fits = []
    for decay in (0, 0.7, 0.9, 0.97, 1):
        (agent := ktd.LSTD(features, gamma, 1e-6, decay)).update_batch(data[:cut])
        targets = returns + leftover * agent.predict(data.next_observations[cut:])[last]
        fits.append((np.mean((agent.predict(data.observations[cut:]) - targets) ** 2), agent))
    agent = min(fits, key=lambda fit: fit[0])[1]
    agent.update_batch(data[cut:])
    return agent.predict


BASELINES = {
    "neural TD": neural_td,
    "boosted trees": boosted_returns,
    "RBF LSTD": rbf_lstd,
    "linear LSTD(λ)": linear_lstd,
}


@tasks.memory.cache
def _score(name, task, seed, source):
    """The ``source`` of the method's code is part of the cache's key."""
    predict = BASELINES[name](tasks.transitions(task, seed), tasks.GAMMA, seed)
    target = tasks.truth(task)
    return tasks.score(predict(target.observations), target)


def scores(task, seed):
    """The score of each of the `BASELINES`."""
    return [_score(name, task, seed, inspect.getsource(f)) for name, f in BASELINES.items()]
