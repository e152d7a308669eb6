"""What an evaluator is, and how to call one safely."""

import inspect
from typing import Any, Protocol, runtime_checkable

import numpy as np

from kerneltd.core.arguments import as_array, as_discount, has_argument, signature_of
from kerneltd.core.types import Floats
from kerneltd.experience.transitions import Transitions, ratios_of


@runtime_checkable
class Evaluator(Protocol):
    """What kerneltd asks of a value estimator: `gamma`, `update` and `predict`.

    Any object with these three members plugs in, with no base class, and `check_evaluator` tests
    it. These further members are used if they are there:

    - a further argument ``ratio=1.0`` of `update`, by which it learns off-policy;
    - ``update_batch(transitions)``, a fast path with the result of the same `update` calls, and
      off-policy ``update_batch(transitions, ratios)``;
    - ``prepare(observation_space, steps)``, to refuse or warn before a run;
    - ``predict_last(observations)``, the last iterate of an evaluator that averages;
    - ``diagnostics()`` and ``settings()``, dicts that are logged as scalars and hyperparameters;
    - ``run_summary()``, a dict that ``kerneltd train`` adds to what it prints.

    Attributes:
        gamma: the discount factor of the values that it estimates, in [0, 1].
    """

    gamma: float

    def update(
        self,
        observation: Any,
        reward: float,
        next_observation: Any,
        terminated: bool = False,
        truncated: bool = False,
    ) -> None:
        """Learn from one transition.

        Args:
            observation: the state in which the step began, as the env emitted it.
            reward: the reward of the step.
            next_observation: the state in which it ended.
            terminated: whether the episode ended there, so that ``next_observation`` is worth zero.
            truncated: whether the episode was cut there, as by a time limit. The value still
                bootstraps from ``next_observation``, unless ``terminated`` is true as well.
        """

    def predict(self, observations: Any) -> np.ndarray:
        """Estimate the values of states. This may be called at any moment, and changes nothing.

        Args:
            observations: n observations. Pass a single one as ``[observation]``.

        Returns:
            An array of shape (n,).
        """


class ValueFunction(Protocol):
    """What it takes to be measured: the `gamma` and `predict` of an `Evaluator`."""

    gamma: float

    def predict(self, observations: Any, /) -> Any: ...


class DivergenceError(ArithmeticError):
    """The estimate blew up, usually because the step size is too large.

    Args:
        message: the cause and the fix.
        step: the transition at which it showed, counted from 1. It is kept as ``step``.
    """

    def __init__(self, message: str, step: int | None = None) -> None:
        super().__init__(message)
        self.step = step


def check_members(agent: Any, methods: tuple[str, ...] = ("update", "predict")) -> float:
    """Refuse an object that is no evaluator, and return its discount."""
    if isinstance(agent, type):
        raise TypeError(f"pass an instance, such as {agent.__name__}(gamma=0.9), not the class")
    missing = [name for name in methods if not callable(getattr(agent, name, None))]
    if not hasattr(agent, "gamma"):
        missing.insert(0, "gamma")
    if missing:
        raise TypeError(
            f"{type(agent).__name__} is not an evaluator: it lacks {' and '.join(missing)}. "
            f"It needs gamma{', update(...)' * ('update' in methods)} and predict(observations)"
        )
    if "update" in methods and not takes_arguments(agent.update, 5):
        raise TypeError(
            f"{type(agent).__name__}.update must take five arguments: update(observation, reward, "
            "next_observation, terminated=False, truncated=False)"
        )
    return as_discount(agent.gamma)


def takes_arguments(function: Any, count: int) -> bool:
    """Whether this is something that can be called with that many positional arguments."""
    try:
        if inspect.ismethod(function) and inspect.isfunction(function.__func__):
            signature_of(function.__func__).bind(*range(count + 1))  # once for a sweep's runs
        else:
            inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    except ValueError:  # compiled code may have no signature
        pass
    return True


def takes_ratio(agent: Any) -> bool:
    """Whether an evaluator, or its class, can learn off-policy."""
    return getattr(agent, "_takes_ratio", True) and has_argument(agent.update, "ratio")


def require_ratio(agent: Any) -> None:
    if takes_ratio(agent):
        return
    name, remedy = type(agent).__name__, "give its update the argument ratio=1.0"
    if not getattr(agent, "_takes_ratio", True):
        remedy = "use one that does, such as AutoKernelTD, KernelTD or TDRC"
    raise TypeError(
        f"{name} takes no importance ratio, so it would learn the behavior policy's values and "
        f"not the target's: {remedy}"
    )


def feed(agent: Any, transitions: Transitions) -> None:
    """Update the agent, by its fast path if it has one. Only off-policy batches pass ratios."""
    ratios, fast_path = ratios_of(transitions), _fast_path(agent)
    if ratios is None and fast_path is not None:
        fast_path(transitions)
    elif ratios is None:
        for transition in transitions:
            agent.update(*transition)
    elif has_argument(fast_path, "ratios"):
        fast_path(transitions, ratios=ratios)
    else:
        for transition, ratio in zip(transitions, ratios.tolist(), strict=True):
            agent.update(*transition, ratio=ratio)


def _fast_path(agent: Any) -> Any:
    """Its ``update_batch``, unless that is ours and would bypass an ``update`` of the user's."""
    method = getattr(agent, "update_batch", None)
    owners = (str(getattr(x, "__module__", "")) for x in (method, agent.update))
    is_ours, is_our_update = (owner.startswith("kerneltd.") for owner in owners)
    needs_actions = hasattr(agent, "action_values")  # which only a batch holds
    return None if is_ours and not is_our_update and not needs_actions else method


def checked_values(values: Any, count: int) -> Floats:
    """What ``predict`` returned, refused unless it has one number for each observation."""
    array = as_array("predict's result", values)
    if array.shape != (count,):
        raise ValueError(
            f"predict must return shape (n,) for n observations, but gave {array.shape} for "
            f"{count}: return one number for each row of its argument, as with .reshape(-1)"
        )
    return array
