"""`AutoKernelTD`: the online evaluator that needs no tuning."""

from __future__ import annotations

import json
import math
from typing import Any, Self

import numpy as np

from kerneltd.agents.auto.model import TABLE
from kerneltd.agents.auto.recursion import CorrectedModel
from kerneltd.agents.auto.sample import RATIO, REWARD, STATE, TERMINATED, TRUNCATED, Sample
from kerneltd.agents.auto.tuning import carry_over, corrected
from kerneltd.agents.base import Outcome
from kerneltd.agents.kernels.linear import FeatureMap, check_feature_map
from kerneltd.agents.linear.columns import Columns
from kerneltd.agents.linear.search import FAMILIES, UserChoices
from kerneltd.agents.lstd.fit import LSTDFit
from kerneltd.agents.lstd.self_tuning import SelfTuning
from kerneltd.agents.recipe import Recipe
from kerneltd.agents.saving.state import Reader, State, nested, require
from kerneltd.core.arguments import as_count, as_discount, as_number
from kerneltd.core.limits import MAX_RANK, MAX_WIDTH
from kerneltd.core.plugins import resolve
from kerneltd.core.types import Floats, Indices
from kerneltd.experience.observations import Observation
from kerneltd.experience.transitions import Transitions, details_of, ratios_of

# In half-lives. A plain mean over three is as precise, and as old, as the exponential one:
# that has an effective size of 2/log 2 = 2.9 half-lives, and a mean age of half as much.
_WINDOW = 3
# In half-lives. A change has then left the model within five, where its weight would be 3%.
_LONGEST_INTERVAL = 2


class AutoKernelTD(SelfTuning):
    """Online kernel TD that needs no tuning. It has a new estimate after every step.

    Each time the steps have doubled it *retunes*: it fits a bounded sample of them as `KernelLSTD`
    would, which pauses that `update` for up to a few seconds. In between, recursive LSTD(λ)
    corrects that fit at each step, in some tens of microseconds. `chosen` tells what was picked.

    Args:
        gamma: the discount factor γ, in [0, 1].
        half_life: the number of steps after which a step counts half as much, so that the estimate
            follows a policy or an env that changes. It then retunes at least every two half-lives.
            By default nothing is forgotten.
        retune_until: the step of the last retuning, after which no update pauses. The kernel and
            its centres then stay as they are. By default retuning never stops.
        features: a function from an (n, width) array of flattened observations to an (n, p) array.
            Give one for images. Over 128 dimensions, and up to 4,096, the 64 most telling are kept.
        rank: the maximum number of kernel centres. More is slower and usually more accurate.

    Attributes:
        steps: the number of transitions seen so far.

    Raises:
        ValueError: if an argument is out of its range.
        TypeError: if ``features`` is not a function.

    Example:
        >>> import gymnasium as gym, kerneltd as ktd
        >>> agent = ktd.AutoKernelTD(gamma=0.5)
        >>> for transition in ktd.collect(gym.make("FiniteMRP-v0"), steps=1000):
        ...     agent.update(*transition)
        >>> agent.predict([0, 1]).round()  # the true values are 0.15 and 1.69
        array([0., 2.])
    """

    _learned = "_estimate", "_sample", "_columns", "_chosen", "_next_retune", "_kept", "_wide"
    _estimate: CorrectedModel | None = None
    _sample: Sample | None = None  # None again once retuning has stopped
    _chosen = "{}"  # as JSON
    _next_retune = 1
    _kept: Indices | None = None  # the columns of wide inputs that the estimate has
    _wide = 0  # the width of those inputs
    _takes_ratio = True
    _is_checked = True  # whether all the steps came from logs that were searched for faults

    def __init__(
        self,
        gamma: float,
        *,
        half_life: float | None = None,
        retune_until: int | None = None,
        features: FeatureMap | None = None,
        rank: int = 400,
    ) -> None:
        self.gamma = as_discount(gamma)
        self.half_life = None if half_life is None else as_number("half_life", half_life, 1)
        self.retune_until = None if retune_until is None else as_count("retune_until", retune_until)
        check_feature_map(features)
        self.features = features
        self.rank = as_count("rank", rank, high=MAX_RANK)

    @property
    def chosen(self) -> dict[str, Any]:
        """The settings that the latest retuning chose, by name. It is empty with no data.

        They are those of `KernelLSTD.chosen`, where "transitions" is the size of the sample, and
        "step", at which it happened.
        """
        if self._estimate is None:
            return {}
        family = "dirac" if self._estimate.model.kind == TABLE else "matern"
        return json.loads(self._chosen) | {"kernel": FAMILIES[family][0]}

    def run_summary(self) -> dict[str, Any]:
        """Give what ``kerneltd train`` reports of this evaluator, beside its error.

        Returns:
            "chosen".
        """
        return {"chosen": self.chosen}

    @classmethod
    def _from_recipe(cls, recipe: Recipe) -> Self:
        options = recipe.arguments_of(cls, "gamma")
        return cls(recipe.gamma, features=resolve(options.pop("features", None)), **options)

    @property
    def _input_width(self) -> int | None:
        if self._estimate is not None:
            return self._wide or len(self._estimate.correction.successor)
        return None if self._sample is None else self._sample.width

    def _update_one(
        self, here: Floats, there: Floats, outcome: Outcome, original: Observation
    ) -> None:
        width = len(here)
        if self.features is not None:
            here, there = self._inputs(np.array((here, there), float))
        self._is_checked = False
        self._learn(np.concatenate((outcome, here, there), dtype=float)[None], width, original)

    def _update_many(self, transitions: Transitions, points: Floats) -> None:
        inputs = self._inputs_of_steps(points)
        rows = np.empty((len(transitions), STATE + 2 * inputs.shape[1]))
        rows[:, REWARD], rows[:, STATE:] = transitions.rewards, inputs.reshape(len(rows), -1)
        rows[:, TERMINATED], rows[:, TRUNCATED] = transitions.terminated, transitions.truncated
        rows[:, RATIO] = 1.0 if (ratios := ratios_of(transitions)) is None else ratios
        self._is_checked &= details_of(transitions).order_checked
        self._learn(rows, points.shape[1], transitions.observations[0])

    def _learn(self, rows: Floats, width: int, example: Observation) -> None:
        if not self.steps:
            self._width, self._columns = width, self._columns.named_after(example)
            self._sample = self._new_sample((rows.shape[1] - STATE) // 2)
        while len(rows):
            sample, part = self._sample, rows
            if sample is not None:
                # A retuning that was interrupted is overdue, and follows the next step.
                part = rows[: max(self._next_retune - self.steps, 1)]
                sample.add(part)
            if self._estimate is not None:
                self._estimate.advance(self._reduced_rows(part))
            self.steps, rows = self.steps + len(part), rows[len(part) :]
            if sample is not None and self.steps >= self._next_retune:
                self._retune(sample)

    def _reduced(self, inputs: Floats) -> Floats:
        return inputs if self._kept is None else inputs.take(self._kept, axis=1)

    def _reduced_rows(self, rows: Floats) -> Floats:
        if (kept := self._kept) is None:
            return rows
        return rows[:, np.r_[:STATE, STATE + kept, STATE + self._wide + kept]].copy(order="C")

    def _new_sample(self, width: int) -> Sample:
        return Sample(width, _WINDOW * (self.half_life or math.inf))

    def _retune(self, sample: Sample) -> None:
        data, columns = sample.transitions(), self._known_columns(sample.width)
        if len(data) == self.steps and not self._is_checked:  # so far it is the whole run
            self._mended(data)
        fixed = UserChoices(
            rank=self.rank, discrete=columns.discrete, categories=columns.categories
        )
        fit = LSTDFit(data, self.gamma, fixed)
        chosen = fit.describe(columns.names) | {"kernel": None, "step": self.steps}
        decay = 1.0 if self.half_life is None else 0.5 ** (1 / self.half_life)
        weight = self.steps if decay == 1 else (1 - decay**self.steps) / (1 - decay)
        estimate = corrected(fit, self.gamma, decay, weight)
        if self._estimate is not None and len(data) < sample.span:
            states, share = data.points()[0], 1 - len(data) / sample.span
            carry_over(self._estimate, estimate, self._reduced(states), fit.reduced(states), share)
        self._kept, self._wide = fit.kept, 0 if fit.kept is None else sample.width
        self._estimate, self._chosen = estimate, json.dumps(chosen)
        interval = min(self.steps, _LONGEST_INTERVAL * (self.half_life or math.inf))
        last = self.retune_until or math.inf
        self._next_retune = math.ceil(min(self.steps + interval, last))
        if self.steps >= last:
            self._sample = None
        for kind, message in fit.warnings_by_kind.items():
            self._warn_once(kind, message)

    def _predict(self, points: Floats) -> Floats:
        if self._estimate is None:
            return np.zeros(len(points))
        values = self._estimate.predict(self._reduced(self._inputs(points)))
        if not math.isfinite(values.sum()) and not np.isfinite(values).all():
            raise ValueError("the values overflow: rescale the rewards or the observations")
        return values

    def _state(self) -> State:
        state = self._columns.state()
        if self._estimate is not None:
            state |= self._estimate.state() | {"chosen": np.array(self._chosen)}
        if self._sample is not None:
            state |= nested("sample", self._sample.state())
        if self._kept is not None:
            state |= {"kept": self._kept.astype(np.int64)}
        counts = {"inputs": self._input_width or 0, "next_retune": self._next_retune}
        return (
            state
            | {"vouched": np.array(self._is_checked)}
            | {k: np.array(v) for k, v in counts.items()}
        )

    def _restore(self, saved: Reader) -> None:
        self._columns = Columns.restored(saved, self._width or 0)
        if not self.steps:
            return
        width, self._next_retune = saved.count("inputs", MAX_WIDTH), saved.count("next_retune")
        require(width and (self.features or width == self._width), "width")
        self._is_checked = bool(saved.array("vouched", dtype=bool))
        if "sample/numbers" in saved:
            self._sample = self._new_sample(width)
            self._sample.restore(saved.under("sample"), self.steps)
        if "kept" in saved:
            kept = self._kept = saved.array("kept", None, dtype=np.int64)
            require(len(kept) and 0 <= kept.min() <= kept.max() < width, "kept")
            self._wide, width = width, len(kept)
        if "chosen" in saved or self._sample is None:
            self._estimate = CorrectedModel.restored(saved, width)
            self._chosen = str(saved.arrays["chosen"])
            require(isinstance(json.loads(self._chosen), dict), "chosen")
