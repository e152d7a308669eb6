"""Fitted Q evaluation with a neural network, set up as carefully as neural TD is."""

import copy

import numpy as np
import torch


def neural_fqe(data, policy, gamma, seed, updates=20_000):
    """The policy's value. Two layers of 64, with Adam, a cosine decay and a target network.

    Inputs and returns are standardised. Discrete actions have a head each, and the target is their
    exact mean. For continuous ones, each update draws one of 16 next actions.
    """
    torch.set_num_threads(1)
    torch.manual_seed(seed)
    rng, discrete = np.random.default_rng(seed), hasattr(policy, "probabilities")
    unit = data.returns(gamma)[0].std()

    def tensor(array, like=None):
        scaled = array if like is None else (array - like.mean(axis=0)) / (like.std(axis=0) + 1e-8)
        return torch.tensor(scaled, dtype=torch.float32)

    def with_policy(observations):
        """The scaled states, and the probabilities or samples of their actions."""
        if discrete:
            return tensor(observations, data.observations), tensor(
                policy.probabilities(observations)
            )
        draws = np.stack([policy.sample(observations, rng) for _ in range(16)], axis=1)
        return tensor(observations, data.observations), tensor(draws, data.actions)

    def value(network, states, actions, draw):
        if discrete:
            return (network(states) * actions).sum(dim=1)
        return network(torch.cat([states, actions[:, draw]], dim=1))[:, 0]

    here, (there, following) = (
        tensor(data.observations, data.observations),
        with_policy(data.next_observations),
    )
    heads = following.shape[1] if discrete else 1
    taken = (
        tensor(np.eye(heads)[data.actions])
        if discrete
        else tensor(data.actions, data.actions)[:, None]
    )
    rewards, discounts = tensor(data.rewards / unit), tensor(gamma * ~data.terminated)
    linear, relu = torch.nn.Linear, torch.nn.ReLU
    inputs = here.shape[1] + (0 if discrete else taken.shape[2])
    network = torch.nn.Sequential(
        linear(inputs, 64), relu(), linear(64, 64), relu(), linear(64, heads)
    )
    optimiser = torch.optim.Adam(network.parameters(), 2e-3, fused=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, updates)
    for update in range(updates):
        if update % 40 == 0:
            target = copy.deepcopy(network).requires_grad_(False)
        rows = torch.randint(len(data), (256,))
        wanted = rewards[rows] + discounts[rows] * value(
            target, there[rows], following[rows], update % 16
        )
        optimiser.zero_grad()
        torch.nn.functional.mse_loss(value(network, here[rows], taken[rows], 0), wanted).backward()
        optimiser.step()
        schedule.step()
    starts = with_policy(data.observations[data.starts()])
    return unit * float(
        np.mean([value(network, *starts, draw).mean().item() for draw in range(16)])
    )
