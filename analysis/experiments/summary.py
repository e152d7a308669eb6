"""What ``kerneltd train`` reports, as text and as JSON."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from kerneltd.agents.interval import Interval
from kerneltd.analysis.result import Result, describe, remedy
from kerneltd.core.printing import labelled, shell_word


@dataclass(frozen=True)
class Summary:
    """The outcome of a training run. ``extras`` is the evaluator's ``run_summary()``."""

    evaluator: str
    preset: str | None
    preset_in_words: str | None
    extras: dict[str, Any]
    result: Result
    seed: int
    folder: Path
    figure: Path | None
    checkpoint: Path | None

    def as_dict(self) -> dict[str, Any]:
        result = self.result
        extras = _for_json(self.extras)
        return {
            "evaluator": self.evaluator,
            "preset": self.preset,
            "chosen": None,  # Readers of the JSON count on these two keys, whatever the evaluator.
            "start_value": None,
            **extras,
            "policy_value": result.start_value,
            "steps": result.steps,
            "seed": self.seed,
            "squared_error": result.squared_error,
            "held_out_error": result.held_out_error,
            "constant_error": result.constant_error,
            "explained": result.explained,
            "remedy": remedy(result),
            "noise": result.noise,
            "measured_against": result.yardstick and result.yardstick.source,
            "note": result.yardstick and result.yardstick.note,
            "units": result.units,
            "run_dir": self.folder,
            "figure": self.figure,
            "checkpoint": self.checkpoint,
        }

    def __str__(self) -> str:
        extras = {
            name.replace("_", " "): f"{value} (90% interval)"
            if isinstance(value, Interval)
            else value
            for name, value in self.extras.items()
        }
        return labelled(
            {"evaluator": self.evaluator, "preset": self.preset_in_words}
            | extras
            | _choices(self.extras.get("chosen"))
            | ({} if extras.get("start value") else {"start value": self.result.start_value})
            | describe(self.result)
            | {"figure": self.figure, "checkpoint": self.checkpoint}
            | {"to see curves": f"tensorboard --logdir {shell_word(self.folder.parent)}"}
        )


def _choices(chosen: Any) -> dict[str, Any]:
    """Summary lines for what the evaluator chose. Columns' shares replace their many scales."""
    if not isinstance(chosen, dict) or not isinstance(shares := chosen.get("columns"), dict):
        return {}
    omitted = "columns", "categories", "scale"
    important = ", ".join(f"{name} ({share:.0%})" for name, share in shares.items())
    return {
        "chosen": {name: value for name, value in chosen.items() if name not in omitted},
        "columns that matter": important or "none: the estimate is constant",
        "categories": ", ".join(chosen.get("categories", ())) or None,
    }


def _for_json(value: Any) -> Any:
    """Convert intervals to dicts, and infinities (the scales of unused columns) to null."""
    if isinstance(value, Interval):
        value = value._asdict()
    if isinstance(value, dict):
        return {key: _for_json(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_for_json, value))
    return None if isinstance(value, float) and math.isinf(value) else value
