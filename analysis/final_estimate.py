"""What a result keeps of its evaluator, so that it can be drawn once that has moved on."""

from dataclasses import dataclass
from typing import Any

from kerneltd.agents.base import tunes_itself
from kerneltd.analysis.truth.yardstick import Measurement
from kerneltd.core.types import Floats
from kerneltd.experience.schema import Schema


@dataclass(frozen=True)
class FinalEstimate:
    """``values`` and ``targets`` are at the yardstick's states. Pickled results hold this class."""

    evaluator: str
    gamma: float
    tunes_itself: bool
    schema: Schema
    values: Floats
    targets: Floats
    start_values: dict[int, float]  # the policy's value, by step

    @staticmethod
    def of(agent: Any, latest: Measurement, start_values: dict[int, float]) -> "FinalEstimate":
        schema = getattr(agent, "schema", None)
        return FinalEstimate(
            type(agent).__name__,
            float(agent.gamma),
            tunes_itself(agent),
            schema if isinstance(schema, Schema) else Schema(),
            latest.values.copy(),
            latest.targets,
            dict(start_values),
        )
