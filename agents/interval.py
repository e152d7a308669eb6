"""An estimate with its confidence interval."""

from typing import Generic, NamedTuple, TypeVar

import numpy as np

from kerneltd.core.printing import brief, labelled
from kerneltd.core.types import Floats

Value = TypeVar("Value", bound=float | Floats)


class Interval(NamedTuple, Generic[Value]):
    """An estimate with a confidence interval. It prints as ``estimate [low, high]``.

    The three are floats for one quantity, and arrays of shape (n,) for n observations.

    Attributes:
        estimate: the estimate itself.
        low: the lower end of the interval.
        high: the upper end.
    """

    estimate: Value
    low: Value
    high: Value

    def __repr__(self) -> str:
        if np.ndim(self.estimate):
            return labelled(self._asdict())
        return f"{brief(self.estimate)} {brief([self.low, self.high])}"
