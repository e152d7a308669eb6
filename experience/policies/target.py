"""The policy that is to be valued on a log: what it does at each logged state."""

from functools import cached_property
from typing import Any

import numpy as np

from kerneltd.core.arguments import as_probabilities
from kerneltd.core.types import Floats
from kerneltd.core.warning import warn
from kerneltd.experience.logged_actions import DECLARE_SPACE_ADVICE, LoggedActions
from kerneltd.experience.policies import profile
from kerneltd.experience.policies.asking import Respondent
from kerneltd.experience.policies.batch_models import OUTPUTS_ADVICE, Answer
from kerneltd.experience.policies.model_spaces import outside, with_models_space
from kerneltd.experience.quantities import act_smoothly
from kerneltd.experience.transitions import Transitions, details_of

_SUBJECT = "the policy's actions"
_MAX_UNKNOWN_SHARE = 0.1  # the share of actions allowed outside an undeclared action set
_DRAWS = 8  # per logged step, which adds an eighth to the variance of the behaviour policy's draw
_MAX_IDS = 100  # whole numbers with more values are tested for being a quantity
_BATCH = 65_536


class TargetPolicy:
    """The policy to evaluate. Its *choices* at n states are (n, A) probabilities of actions.

    Only logged actions have a column, so a row may sum to less than one. Continuous choices are
    (draws, n, width) samples. ``choices`` holds those at the log's steps, and ``draws`` the number
    of samples behind each, or None if they are exact. Any ``doubts`` make its value unreliable.
    """

    def __init__(
        self, given: Any, data: Transitions, layout: Any, actions: LoggedActions, seed: int | None
    ) -> None:
        self._data, self._respondent = data, Respondent(given, layout, data.schema, seed)
        self.notes, spelling = self._respondent.notes, details_of(data).context.spelling
        points, (observation_space, action_space) = data.points()[0], self._respondent.spaces
        self.actions = with_models_space(actions, action_space)
        names = data.schema.names if data.schema else ()
        self.doubts = outside(points, observation_space, "observations", names)
        if self.actions.known is None:
            self.doubts += outside(actions.rows, action_space, "actions", self._action_names)
        answers = self._answers(points, spelling)
        if self._respondent.depends_on_memory(points, np.roll(data.ends(), 1), self.actions):
            self.doubts.append(
                "the policy's answers depend on its memory of earlier steps, which would have gone "
                "otherwise under it. Run it on an env, or add what it remembers to the logged "
                "observations, and make it a function of those"
            )
        self._detect_continuous(answers)
        self.choices, self.draws, self.profile = self._choices_from(points, answers, spelling)
        model = self._respondent.model
        if model is not None and model.draws_classes and self.choices.max(axis=1).mean() < 0.99:
            self.notes.append(
                "the classifier's actions are drawn from its predict_proba. To value its predict, "
                "pass ktd.ModelPolicy(model, deterministic=True)"
            )

    def __call__(self, points: Floats) -> Floats:
        """The choices at other states."""
        return self._choices_from(points, self._answers(points))[0]

    @cached_property
    def logged_profile(self) -> profile.Profile:
        return logged_profile(self._data, self.actions)

    @cached_property
    def agreement(self) -> float:
        """How often it would take the action that was logged."""
        taken = self.actions.taken
        if self.actions.known is not None:
            return float(self.choices[np.arange(len(taken)), taken].mean())
        tolerance = profile.NEAR * np.ptp(taken, axis=0) + 1e-6 * np.abs(taken)
        near = np.abs(self.choices - taken) <= tolerance
        return float(near.all(axis=2).mean())

    @property
    def _action_names(self) -> list[str]:
        return details_of(self._data).reading.columns.get("actions", [])

    def _answers(self, points: Floats, spelling: Any = None) -> list[Answer]:
        """The policy's checked answer for each batch of the points."""
        answers = []
        for rows in (slice(start, start + _BATCH) for start in range(0, len(points), _BATCH)):
            own = None if spelling is None else spelling[rows]
            answer = self._respondent.answer(points[rows], self.actions, own)
            answers.append(self._checked(answer, len(points[rows])))
        return answers

    def _checked(self, answer: Answer, count: int) -> Answer:
        """Validate an answer, and convert its actions or classes to rows of numbers."""
        if (table := answer.probabilities) is None:
            if not hasattr(answer.actions, "__len__") or len(answer.actions) != count:
                raise ValueError(
                    f"the policy must give one action for each of the {count:,} observations, but "
                    f"gave {answer.actions!r:.60}"
                )
            return Answer(self._as_rows(answer.actions))
        if self.actions.known is None:
            raise ValueError(
                "the policy gives probabilities, but the log's actions are continuous: give it a "
                "method sample(observations, rng), or if they are a few numbers, "
                f"{DECLARE_SPACE_ADVICE}"
            )
        table = as_probabilities("the policy's probabilities", table, (count, table.shape[-1]))
        is_own = answer.classes is None or self._respondent.spaces[1] is not None
        return Answer(
            None,
            table,
            self.actions.columns(table.shape[1]) if is_own else self._as_rows(answer.classes),
        )

    def _as_rows(self, actions: Any) -> Floats:
        """Numbers for text actions are their positions, which only a declared order makes sure."""
        rows, labels = self.actions.as_rows(actions, _SUBJECT), self.actions.labels
        if not labels or all(
            isinstance(x, str) or np.asarray(x).dtype.kind in "USO" for x in actions
        ):
            return rows
        are_truths = np.asarray(actions[0]).dtype == bool
        if are_truths and [x.lower() for x in labels] != ["false", "true"]:
            text = (
                f"the policy answers True or False, which count as positions among the actions: "
                f"False is {labels[0]!r} and True is {labels[:2][-1]!r}. Return a label instead"
            )
        elif not are_truths and self.actions.space is None:
            meanings = ", ".join(f"{k} is {x!r}" for k, x in enumerate(labels[:12]))
            text = (
                f"the policy answers with numbers, and the log's actions are text, so {meanings}. "
                f"Return labels instead, or {DECLARE_SPACE_ADVICE}, as a list in your own order"
            )
        else:
            return rows
        if text not in self.notes:
            self.notes.append(text)
            warn(text)
        return rows

    def _detect_continuous(self, answers: list[Answer]) -> None:
        """Treat undeclared integer actions as continuous if needed, and if outcomes are smooth."""
        actions, data = self.actions, self._data
        if (
            actions.known is None
            or actions.space is not None
            or actions.labels
            or answers[0].actions is None
        ):
            return
        if len(actions.known) > _MAX_IDS or any((x.actions % 1).any() for x in answers):
            here, there = data.points()
            if act_smoothly(
                actions.rows, np.c_[data.rewards, (there - here) * ~data.ends()[:, None]]
            ):
                self.actions = actions.as_quantities()
                self.notes.append(
                    "the actions are taken to be quantities, since neighbouring ones have like "
                    f"outcomes. If they are ids, {DECLARE_SPACE_ADVICE}"
                )

    def _choices_from(
        self, points: Floats, answers: list[Answer], spelling: Any = None
    ) -> tuple[Floats, int | None, profile.Profile]:
        """The choices, the draws behind them, and their profile."""
        actions = self.actions
        if answers[0].classes is not None:
            table = np.concatenate([x.probabilities for x in answers])
            classes, shares = answers[0].classes, table.mean(axis=0)
            self._refuse_foreign(classes, shares)
            places = actions.numbered(classes)
            choices = np.zeros((len(points), actions.count or 0))
            choices[:, places[places >= 0]] = table[:, places >= 0]
            return choices, None, profile.shares(classes, shares, actions.name)
        # Each step gets its own draws. If a second round repeats the first, more would add nothing.
        draws = [np.concatenate([x.actions for x in answers])]
        while len(draws) < (2 if len(draws) < 2 or np.array_equal(draws[0], draws[1]) else _DRAWS):
            draws.append(np.concatenate([x.actions for x in self._answers(points, spelling)]))
        drawn = np.array(draws if len(draws) > 2 else draws[:1])
        rows, count = drawn.reshape(-1, actions.width), len(draws) if len(draws) > 2 else None
        if actions.known is None:
            return drawn, count, profile.ranges(rows, self._action_names)
        self._refuse_foreign(rows, np.full(len(rows), 1 / len(rows)))
        choices = np.zeros((len(points), len(actions.known) + 1))
        for places in actions.numbered(rows).reshape(len(drawn), -1):
            choices[np.arange(len(points)), places] += 1 / len(drawn)
        return choices[:, :-1], count, profile.shares(rows, None, actions.name)

    def _refuse_foreign(self, rows: Floats, shares: Floats) -> None:
        unknown = self.actions.are_foreign(rows) & (shares > 0)
        has_fractions = (rows[unknown] % 1).any()
        is_closed = self.actions.space is not None or self.actions.labels or has_fractions
        if shares[unknown].sum() > (0 if is_closed else _MAX_UNKNOWN_SHARE):
            error = self.actions.foreign(rows[unknown.argmax()], _SUBJECT)
            if self._respondent.model is not None and has_fractions:
                raise ValueError(f"{error}. Or are the model's numbers scores? {OUTPUTS_ADVICE}")
            raise error


def logged_profile(data: Transitions, actions: LoggedActions) -> profile.Profile:
    if actions.known is None:
        return profile.ranges(actions.rows, details_of(data).reading.columns.get("actions"))
    return profile.shares(actions.known, np.bincount(actions.taken).astype(float), actions.name)
