"""One experiment's settings: the flags of the commands, and the names in a sweep's grid.

This module imports nothing heavy, because ``--help`` is built from it.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

AGENT_NAMES = (
    "td, projected, skip, auto, lstd or mc; a baseline, linear-td, true-online-td, gtd2, tdc, "
    "tdrc, emphatic-td, linear-lstd, gptd or neural-td; or module:Class"
)
TASK_NAMES = (
    "circle, torus, linear-gaussian, boyan, walk-1000, walk-tabular, walk-inverted, "
    "walk-dependent, baird, collision or random-mdp, or module:name of a Task"
)


def _setting(kind: type, text: str, default: Any = None) -> Any:
    metadata = {"kind": kind, "help": text}
    if kind is dict:
        return field(default_factory=dict, metadata=metadata)
    return field(default=default, metadata=metadata)


@dataclass(frozen=True)
class Settings:
    """None means the default that the help names. From Python, an object can replace its name."""

    task: Any = _setting(str, f"In place of an env, policies, gamma and features: {TASK_NAMES}.")
    env: str | None = _setting(str, "A Gymnasium id. [default: KernelMRP-v0]")
    env_args: Mapping[str, Any] = _setting(dict, "An argument of the env. Can be repeated.")
    reward: Any = _setting(
        str,
        "On the circle: abs, cos or module:function. [default: abs] For a log with no rewards: "
        "module:function, of its DataFrame.",
    )
    smoothness: float | None = _setting(float, "On the circle: a reward of this smoothness.")
    epsilon: float | None = _setting(float, "On the circle: the chance of a jump. [default: 0.8]")
    max_episode_steps: int | None = _setting(
        int,
        "A time limit, of the env or in the log. With 1, an env gives i.i.d. samples, and each row "
        "of a log is its own decision.",
    )
    dataset: Any = _setting(
        str,
        "In place of an env: a CSV, JSON Lines, Excel, Parquet, HDF5 or .npz log, or a Minari id.",
    )
    columns: Mapping[str, Any] = _setting(
        dict,
        "The log's column for a role, as in rewards=outcome or observations=pulse,pressure. The "
        "roles are those, actions, episode, time, next_observations, terminated, truncated and "
        "action_probabilities. Can be repeated.",
    )
    ends: Any = _setting(
        str, "terminated or truncated: how the log's episodes end, if no flag says."
    )
    categories: Any = _setting(str, "The log's columns of numbers that are categories, as in a,b.")
    date_format: str | None = _setting(str, "How the log's dates are written, as in %d/%m/%Y.")
    encoding: str | None = _setting(str, "The log's code page, as in cp1251. [default: detected]")
    sheet: str | None = _setting(str, "The sheet of a workbook, if several could be the log")
    decimal: str | None = _setting(str, "The log's decimal mark, . or , [default: detected]")
    action_space: Any = _setting(
        str,
        "The actions that the log's policy could take: a list, as in none,low,high or 1,2,3, or "
        "'Discrete(4, start=1)', 'Box(0, 10, (2,))' or 'MultiDiscrete([3, 3])'.",
    )
    stored_on_arrival: Any = _setting(
        str, "rewards, actions, both with a comma, or none: what sits on the row after its step."
    )
    missing: Any = _setting(
        str, "carry: fill a gap in the log's observations with the last value. [default: refuse it]"
    )
    outcomes: Any = _setting(
        str,
        "The reward of each label in the rewards' column, as in recovered=1,died=0,lost=None. "
        "None marks a record that was cut.",
    )
    policy: Any = _setting(
        str, "module:function, or a saved Stable-Baselines3 model (unpickled!). [default: uniform]"
    )
    target_policy: Any = _setting(
        str, "To learn off-policy: the policy whose values are wanted, given as --policy is."
    )
    vec_normalize: str | None = _setting(str, "The model's saved VecNormalize statistics.")
    deterministic: bool = _setting(
        bool, "Let the model take its most likely action; off-policy, the target alone.", False
    )
    truth: Any = _setting(str, "module:function, giving the true values of n observations.")
    rollouts: int | None = _setting(int, "With no known truth: Monte Carlo rollouts per state.")
    held_out: int | None = _setting(
        int, "With no known truth: further steps on which to measure. [default: suits the run]"
    )
    steps: int | None = _setting(
        int,
        "Transitions to learn from. [default: 2000 on the circle, else 20000 or 90% of the data]",
    )
    curve_points: int | None = _setting(
        int, "Keep each run's time, and its error at this many evenly spaced steps, in the CSV."
    )
    gamma: float | None = _setting(
        float, "The discount factor. [default: 0.5 on the circle, else the model's or 0.99]"
    )
    agent: Any = _setting(
        str, f"{AGENT_NAMES}. [default: td on the circle, auto off-policy, else lstd]"
    )
    # The settings from here on are the evaluator's.
    agent_args: Mapping[str, Any] = _setting(
        dict, "An argument of the evaluator's class. Can be repeated."
    )
    kernel: Any = _setting(
        str, "spline, gaussian, matern, dirac, linear or module:function. [default: suits the env]"
    )
    order: int | None = _setting(int, "The order of the spline kernel. [default: 2]")
    bandwidth: Any = _setting(
        float,
        "The length scale of the Gaussian or Matérn kernel. [default: suits the env]",
    )
    matern_smoothness: float | None = _setting(
        float, "The smoothness ν of the Matérn kernel. [default: 1.5]"
    )
    features: Any = _setting(
        str, "module:function, a feature map for the linear kernel, auto, lstd or a baseline."
    )
    preset: str | None = _setting(
        str,
        "The paper's schedule: 1a, 1b, 1c, finite, anytime, 2i or 2ii. "
        "[default on the circle: 1b for td, else 2ii]",
    )
    theta: float | None = _setting(
        float, "The smoothness θ that the preset assumes. [default: exact if known, else 0]"
    )
    regularization_scale: float | None = _setting(
        float, "λ₀, the factor of the preset's regularisation. [default: 1]"
    )
    regularization: Any = _setting(
        float, "The regularisation λ, in place of the preset's or lstd's choice."
    )
    step_size: Any = _setting(float, "The step size ρ, in place of the preset's.")
    averaging: str | None = _setting(
        str, "The average of the iterates: exponential, last, tail or polyak."
    )
    radius: float | None = _setting(
        float, "For projected and skip: the largest RKHS norm B of the estimate."
    )
    skip: int | None = _setting(int, "For skip: learn from every τ-th transition.")
    trace_decay: float | None = _setting(
        float, "The λ of TD(λ), for td, lstd and the linear baselines."
    )
    rank: int | None = _setting(int, "The maximum number of kernel centres or features.")
    capacity: int | None = _setting(
        int, "For lstd and mc: the most transitions that are kept. [default: 5,000,000]"
    )
    approximation: str | None = _setting(str, "With a rank: cholesky, nystrom or fourier.")
    half_life: float | None = _setting(
        float, "For auto: the steps after which a step counts half as much. [default: never]"
    )
    retune_until: int | None = _setting(
        int, "For auto: the step of the last retuning. [default: no last one]"
    )

    def given(self) -> dict[str, Any]:
        """The settings that are not at their default, with names as in `changed`."""
        found: dict[str, Any] = {}
        for name, value in vars(self).items():
            if KINDS[name] is dict:
                found |= {f"{name}.{key}": item for key, item in value.items()}
            elif value is not None and value is not False:
                found[name] = value
        return found

    def changed(self, changes: Mapping[str, Any]) -> "Settings":
        """A copy with changes. ``env_args.NAME`` and ``agent_args.NAME`` set one argument."""
        values: dict[str, Any] = {}
        for name, value in changes.items():
            group, _, key = name.partition(".")
            if group not in KINDS or (key and KINDS[group] is not dict):
                raise ValueError(f"unknown setting {name!r}: choose from {', '.join(KINDS)}")
            values[group] = (
                {**values.get(group, getattr(self, group)), key: value} if key else value
            )
        return replace(self, **values)


KINDS = {setting.name: setting.metadata["kind"] for setting in fields(Settings)}
EVALUATOR_SETTINGS = set(list(KINDS)[list(KINDS).index("agent") + 1 :])
CODE_SETTINGS = (
    "agent",
    "reward",
    "policy",
    "target_policy",
    "truth",
    "kernel",
    "features",
    "task",
)
"""The settings that may name a user's code as ``module:name``."""
