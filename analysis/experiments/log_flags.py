"""The arguments of `load_dataset`, from settings that may be written as text."""

import ast
from typing import Any

import numpy as np
from gymnasium import spaces

from kerneltd.analysis.experiments.settings import Settings
from kerneltd.core.plugins import resolve

_SPACES = ("Discrete", "Box", "MultiDiscrete", "MultiBinary")


def _split_names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def _action_space(text: str) -> Any:
    """Parse a space as Gymnasium prints it, or a list of numbers or labels."""
    if text.partition("(")[0].strip() not in _SPACES:
        try:
            numbers = list(map(float, _split_names(text)))
        except ValueError:
            return _split_names(text)
        if len(numbers) == 1:
            raise ValueError(
                f"--action-space {text} could be one action or their number: list them all, or "
                f"write 'Discrete({text})'"
            )
        return [int(x) for x in numbers] if all(x.is_integer() for x in numbers) else numbers
    try:
        call: Any = ast.parse(text.strip().replace("inf", "1e999"), mode="eval").body
        given = [x.id if isinstance(x, ast.Name) else ast.literal_eval(x) for x in call.args]
        named = {x.arg: ast.literal_eval(x.value) for x in call.keywords}
        given = [
            np.array(x, np.float32) if call.func.id == "Box" and isinstance(x, list) else x
            for x in given
        ]
        return getattr(spaces, call.func.id)(*given, **named)
    except (SyntaxError, ValueError, TypeError, AssertionError, AttributeError) as error:
        raise ValueError(
            f"cannot read the action space {text!r} ({error}): write it as in "
            "'Discrete(4, start=1)' or 'Box(0, 10, (2,))'"
        ) from None


def _outcomes(text: str) -> dict[str, float | None]:
    try:
        pairs = [pair.rsplit("=", 1) for pair in _split_names(text)]
        rewards = {k.strip(): None if v.strip().lower() == "none" else float(v) for k, v in pairs}
    except ValueError:
        rewards, pairs = {}, [[text]]
    if len(rewards) < len(pairs):
        raise ValueError(
            f"cannot read the outcomes {text!r}: give each label once, as in "
            "recovered=1,died=0,lost=None"
        )
    return rewards


_FROM_TEXT = {
    "categories": _split_names,
    "action_space": _action_space,
    "stored_on_arrival": lambda text: [] if text == "none" else _split_names(text),
    "outcomes": _outcomes,
}
LOG_SETTINGS = (
    "columns",
    "ends",
    "date_format",
    "encoding",
    "decimal",
    "sheet",
    "missing",
    *_FROM_TEXT,
)
"""The settings that apply only to a log."""


def log_arguments(settings: Settings) -> dict[str, Any]:
    arguments = {}
    for name in (*LOG_SETTINGS, "max_episode_steps"):
        if (value := getattr(settings, name)) is not None:
            is_text = isinstance(value, str) and name in _FROM_TEXT
            arguments[name] = _FROM_TEXT[name](value) if is_text else value
    columns = {
        role.replace("-", "_"): _split_names(names) if isinstance(names, str) else names
        for role, names in settings.columns.items()
    }
    if settings.reward is not None:
        if "rewards" in columns:
            raise ValueError("the rewards are given both as a column and as a function: give one")
        columns["rewards"] = resolve(settings.reward)
    return arguments | {"columns": columns}
