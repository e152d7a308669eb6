"""Models that answer in batches: torch's, scikit-learn's, d3rlpy's and others."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
from gymnasium import Space, spaces
from scipy.special import logsumexp, softmax

from kerneltd.core.generators import generators_of, restoring_states
from kerneltd.core.references import fallback_on_error
from kerneltd.core.warning import warn
from kerneltd.experience.logged_actions import LoggedActions
from kerneltd.experience.observations import snapshot
from kerneltd.experience.own_values.model_inputs import inputs_for, is_from
from kerneltd.experience.policies.networks import Network, Probabilities

Outputs: TypeAlias = Literal["actions", "probabilities", "logits", "q_values"]
OUTPUTS_ADVICE = (
    "They could be logits, Q-values or actions, so say which: ktd.ModelPolicy(model, "
    "outputs='logits') draws from their softmax, and outputs='q_values' takes the largest"
)
_TRIAL_SIZES = (7, 11, 13, 17)  # a trial batch's size must differ from an observation's dimensions
_ROUNDING = 1e-4  # of single precision, in a sum of probabilities or between batch sizes


@dataclass(frozen=True)
class Answer:
    """Either n actions, or (n, A) probabilities, whose columns may stand for given ``classes``."""

    actions: Any = None
    probabilities: Any = None
    classes: Any = None

    def agrees_with(self, other: "Answer") -> bool:
        return _agree(self.actions, other.actions) and _agree(
            self.probabilities, other.probabilities
        )


@fallback_on_error((None, None))
def own_spaces(model: Any) -> tuple[Space[Any] | None, Space[Any] | None]:
    """The observation and action spaces that a model declares, each of which may be None."""
    if is_from(model, "d3rlpy") and model.action_size is not None:
        size, is_discrete = model.action_size, model.get_action_type().name == "DISCRETE"
        return None, spaces.Discrete(size) if is_discrete else spaces.Box(-np.inf, np.inf, (size,))
    declared = (getattr(model, f"{x}_space", None) for x in ("observation", "action"))
    observation_space, action_space = (x if isinstance(x, Space) else None for x in declared)
    return observation_space, action_space


class BatchModel:
    """Calls a model, in batches if those agree with single rows, and interprets its outputs."""

    def __init__(self, model: Any, outputs: Outputs | None, deterministic: bool, seed: int) -> None:
        self._model, self._outputs, self._deterministic = model, outputs, deterministic
        self._network = None if hasattr(model, "predict") else Network(model, deterministic, seed)
        has_classes = isinstance(getattr(model, "classes_", None), np.ndarray | list)
        is_classifier = has_classes and hasattr(model, "predict_proba")
        self.draws_classes = is_classifier and not deterministic and outputs is None
        is_known = is_classifier or is_from(model, "sklearn", "d3rlpy", "lightgbm", "xgboost")
        self._call: Callable[[np.ndarray, Any], Any] | None = self._batch
        self._is_tried = is_known

    def answer(
        self, observations: np.ndarray, actions: LoggedActions | None, own: Any = None
    ) -> Answer | None:
        """Its actions or probabilities, or None if its ``predict`` is for one observation.

        ``actions`` are those that it chooses among. ``own`` has a log's own values.
        """
        width = actions.width if actions else 1
        if self.draws_classes:
            return self._classes(inputs_for(self._model, observations, own), width)
        if not self._is_tried:
            with restoring_states(generators_of(self._model)):
                self._call, self._is_tried = self._way_to_call(observations, own), True
        if self._call is None:
            return None
        result = self._call(observations, own)
        if isinstance(result, tuple | Mapping):
            raise ValueError(
                f"the model gives {len(result)} results, and a policy gives one: wrap it so that "
                "it returns only its actions, probabilities, logits or Q-values"
            )
        if np.shape(result)[:1] != (len(observations),):
            raise ValueError(
                f"the model gave shape {np.shape(result)} for {len(observations)} observations: "
                "give one row for each"
            )
        is_discrete = actions is not None and actions.known is not None
        outputs = "probabilities" if isinstance(result, Probabilities) else self._outputs
        if (outputs := outputs or _infer_outputs(result, is_discrete, width)) == "actions":
            return Answer(result)
        if self._outputs and not is_discrete:
            raise ValueError(
                f"outputs={outputs!r} is for discrete actions, and these are quantities"
            )
        scores = np.array(result, float).reshape(len(result), -1)
        if scores.shape[1] == 1:  # of the second of two actions
            scores = np.c_[1 - scores if outputs == "probabilities" else 0 * scores, scores]
        if outputs != "probabilities" and (width, scores.shape[1]) == (2, 4) and actions:
            _warn_of_two_readings(actions)
        if outputs == "q_values" or self._deterministic:
            return Answer(None, np.eye(scores.shape[1])[scores.argmax(axis=1)])
        return Answer(None, softmax(scores, axis=1) if outputs == "logits" else scores)

    def _classes(self, inputs: Any, width: int) -> Answer:
        """Several outputs, or labels, are drawn independently of each other."""
        tables, classes = self._model.predict_proba(inputs), self._model.classes_
        if not isinstance(tables, list):
            if width == 1 or np.ndim(self._model.predict(inputs[:1])) == 1:
                return Answer(None, np.asarray(tables, float), np.asarray(classes))
            tables, classes = [np.c_[1 - x, x] for x in np.transpose(tables)], [(0, 1)] * width
        joint = functools.reduce(
            lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), -1), tables
        )
        return Answer(None, joint, np.array(list(itertools.product(*classes))))

    def _batch(self, observations: np.ndarray, own: Any) -> Any:
        if self._network is not None:
            return self._network(observations)
        found = self._model.predict(inputs_for(self._model, observations, own))
        with contextlib.suppress(ValueError):  # such as an action and a state in a list
            return found if isinstance(found, tuple | Mapping) else np.asarray(found)
        return tuple(found)

    def _way_to_call(self, observations: np.ndarray, own: Any) -> Any:
        """Try a few rows together and singly, as code for one observation may mix rows."""
        size = next(n for n in _TRIAL_SIZES if n not in np.shape(observations[0]))
        rows = np.arange(size) * len(observations) // size

        def tried(call: Any) -> Any:
            with contextlib.suppress(Exception):
                found = call(observations[rows], own and own.at(rows))
                return found if not isinstance(found, tuple) and len(found) == size else None

        def by_rows(batch: np.ndarray, own: Any) -> Any:
            found = [self._batch(batch[[k]], own and own.at([k])) for k in range(len(batch))]
            return np.concatenate(found).view(type(found[0]))

        together = tried(self._batch)
        if together is not None and not _agree(together, tried(self._batch)):
            return self._batch  # It is random, so that nothing can be compared.
        is_rowwise = together is not None and _agree(together, alone := tried(by_rows))
        if (network := self._network) is None:
            is_single = tried(lambda x, _: [self._model.predict(snapshot(row)) for row in x])
            if is_rowwise or (together is not None and alone is None and not is_single):
                return self._batch
            return None if is_single else self._batch if together is None else by_rows
        singly = tried(lambda x, _: network.one_by_one(x))
        if singly is None or (together is not None and np.size(singly) != np.size(together)):
            return self._batch if is_rowwise or tried(by_rows) is None else by_rows
        is_same = is_rowwise and _agree(together, singly)
        return self._batch if is_same else lambda x, _: network.one_by_one(x)


def _agree(first: Any, second: Any) -> bool:
    with contextlib.suppress(TypeError, ValueError):
        first, second = np.ravel(first), np.ravel(second)
        if first.dtype.kind == second.dtype.kind == "f" and first.size == second.size:
            return bool(np.allclose(first, second, _ROUNDING, _ROUNDING, equal_nan=True))
        return bool(np.array_equal(first, second))
    return False


def _infer_outputs(found: np.ndarray, discrete: bool, width: int) -> Outputs:
    """Infer whether outputs are actions, probabilities or logits, or raise if it is ambiguous."""
    if found.dtype.kind != "f" or not discrete or (found[0].size == width and width == 1):
        return "actions"
    rows = found.reshape(len(found), -1).astype(float)
    if rows.shape[1] == width and not (rows % 1).any():
        return "actions"
    if rows.min() >= 0 and np.allclose(rows.sum(axis=1), 1, 0, _ROUNDING):
        return "probabilities"
    if np.allclose(logsumexp(rows, axis=1), 0, 0, _ROUNDING):
        return "logits"
    if rows.shape[1] == width:
        return "actions"
    raise ValueError(
        f"the model gives {rows.shape[1]} numbers for each observation. {OUTPUTS_ADVICE}"
    )


def _warn_of_two_readings(actions: LoggedActions) -> None:
    """Only for two choices of two is the number of pairs also the sum of the choices."""
    if len(np.unique(pairs := actions.columns(4), axis=0)) == 4 and np.ptp(pairs, axis=0).all():
        warn(
            f"the model's four numbers are read as those of {', '.join(map(actions.name, pairs))}. "
            "If they are two for each choice, as in Stable-Baselines3, make the model return its "
            "actions. Either way, an object with probabilities(observations) leaves no doubt"
        )
