"""The chain of the paper's section 6."""

from functools import cached_property

import numpy as np

from kerneltd.core.types import Floats
from kerneltd.envs.quadrature import adapted_rule
from kerneltd.envs.rewards import Reward, evaluate_reward
from kerneltd.envs.torus import TorusChain


class CircleChain(TorusChain):
    """``KernelMRP-v0``: a point on a circle that stays, or with probability ε jumps anywhere.

    - Observations: ``Box(0, 1, (1,), float64)``. Actions: ``Discrete(1)``.
    - Reward: that of the state being left.
    - Start: uniform, which is also p.
    - End: never. ``max_episode_steps=1`` gives the paper's i.i.d. sampling.

    Args:
        reward: "abs" for 2|x − 1/2|, "cos" for (1 + cos 2πx)/2, or a function from an array of
            positions to an array of rewards. It may have jumps, but a spike narrower than 2·10⁻⁴
            can escape the quadrature.
        epsilon: ε, in (0, 1]. Smaller is harder, because the chain mixes more slowly.
    """

    def __init__(
        self, reward: str | Reward = "abs", epsilon: float = 0.8, render_mode: str | None = None
    ) -> None:
        super().__init__(1, reward, epsilon, render_mode)

    @cached_property
    def _rule(self) -> tuple[Floats, Floats]:
        nodes, weights = adapted_rule(lambda x: evaluate_reward(self._function, x))
        return nodes[:, None], weights

    def _rewards(self, points: Floats) -> Floats:
        return evaluate_reward(self._function, points[:, 0])

    def _integrate_reward(self) -> float:
        nodes, weights = self._rule
        return float(weights @ self._rewards(nodes))

    def _scene(self) -> tuple[Floats, Floats, Floats]:
        points = np.r_[np.arange(256) / 256, self._position]
        ring = (1 + np.c_[np.cos(2 * np.pi * points), np.sin(2 * np.pi * points)]) / 2
        return ring[:-1], self._rewards(points[:-1, None]), ring[-1]
