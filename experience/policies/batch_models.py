"""Models that answer in batches: torch's, scikit-learn's, d3rlpy's and others."""

import contextlib
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
from gymnasium import Space, spaces
from scipy.special import logsumexp, softmax

from kerneltd.core.generators import generators_of, restoring_states
from kerneltd.core.printing import listed
from kerneltd.core.references import fallback_on_error
from kerneltd.core.types import Floats
from kerneltd.experience.observations import as_points, dimension_names, snapshot
from kerneltd.experience.policies.networks import PrivateGenerator, is_network
from kerneltd.experience.policies.plain import argument_names
from kerneltd.experience.schema import Schema, positions

Outputs: TypeAlias = Literal["actions", "probabilities", "logits", "q_values"]

_TRIAL_SIZES = (7, 11, 13)  # a trial batch's size must differ from an observation's dimensions
_ROUNDING = 1e-4  # of single precision, in a sum of probabilities or between batch sizes
_SB3_ARGUMENTS = {"state", "episode_start", "deterministic"}  # as in Stable-Baselines3's predict


@dataclass(frozen=True)
class Answer:
    """Either n actions, or (n, A) probabilities, whose columns may stand for given ``classes``."""

    actions: Any = None
    probabilities: Floats | None = None
    classes: Any = None


def may_take_batches(model: Any) -> bool:
    if hasattr(model, "predict"):
        return not _SB3_ARGUMENTS.intersection(argument_names(model, "predict"))
    return is_network(model)


def _is_from(model: Any, library: str) -> bool:
    return any(str(kind.__module__).startswith(f"{library}.") for kind in type(model).__mro__)


@fallback_on_error((None, None))
def own_spaces(model: Any) -> tuple[Space[Any] | None, Space[Any] | None]:
    """The observation and action spaces that a model declares, each of which may be None."""
    if _is_from(model, "d3rlpy") and model.action_size is not None:
        size, is_discrete = model.action_size, model.get_action_type().name == "DISCRETE"
        return None, spaces.Discrete(size) if is_discrete else spaces.Box(-np.inf, np.inf, (size,))
    declared = (getattr(model, f"{x}_space", None) for x in ("observation", "action"))
    observation_space, action_space = (x if isinstance(x, Space) else None for x in declared)
    return observation_space, action_space


class BatchModel:
    """Calls a model on batches, and interprets its outputs. ``schema`` names the inputs."""

    def __init__(
        self,
        model: Any,
        outputs: Outputs | None,
        deterministic: bool,
        schema: Schema | None,
        seed: int,
    ) -> None:
        self._model, self._outputs, self._deterministic = model, outputs, deterministic
        self._schema, self._seed = schema, seed
        self._is_network = not hasattr(model, "predict")
        self._generator: PrivateGenerator | None = None
        is_classifier = hasattr(model, "predict_proba") and isinstance(
            getattr(model, "classes_", None), np.ndarray
        )
        self.draws_classes = is_classifier and not deterministic and outputs is None
        is_known = (
            any(_is_from(model, x) for x in ("sklearn", "d3rlpy"))
            or is_classifier
            or outputs is not None
        )
        self._takes_batches: bool | None = True if is_known else None

    def takes_batches(self, observations: np.ndarray) -> bool:
        """Whether the model accepts batches, and not only single observations, by one trial."""
        if self._takes_batches is None:
            size = next(n for n in (*_TRIAL_SIZES, 17) if n not in np.shape(observations[0]))
            batch = observations[np.arange(size) % len(observations)]
            with restoring_states(generators_of(self._model)):
                self._takes_batches = self._try_batch(batch)
        return self._takes_batches

    def answer(self, observations: np.ndarray, discrete: bool, width: int) -> Answer:
        """The model's actions or probabilities here. An action has ``width`` dimensions."""
        if self.draws_classes:
            table = self._model.predict_proba(self._inputs(observations))
            return Answer(None, np.asarray(table, float), self._model.classes_)
        result = self._call(observations)
        if isinstance(result, Answer):
            return self._greedy_if_deterministic(result)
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
        outputs = self._outputs or _infer_outputs(result, discrete, width)
        if outputs == "actions":
            return Answer(result)
        if not discrete:
            raise ValueError(
                f"outputs={outputs!r} is for discrete actions, and these are quantities"
            )
        scores = result.reshape(len(result), -1).astype(float)
        if scores.shape[1] == 1:  # of the second of two actions
            scores = np.c_[1 - scores if outputs == "probabilities" else 0 * scores, scores]
        if outputs == "q_values":
            return Answer(None, np.eye(scores.shape[1])[scores.argmax(axis=1)])
        return self._greedy_if_deterministic(
            Answer(None, softmax(scores, axis=1) if outputs == "logits" else scores)
        )

    def _greedy_if_deterministic(self, answer: Answer) -> Answer:
        if not self._deterministic or (table := answer.probabilities) is None:
            return answer
        return Answer(None, np.eye(table.shape[1])[table.argmax(axis=1)])

    def _try_batch(self, batch: np.ndarray) -> bool:
        try:
            found = self._call(batch)
        except Exception:
            if self._takes_one(batch[0]):
                return False
            raise
        if isinstance(found, Answer):
            return True
        if isinstance(found, tuple | Mapping) or np.shape(found)[:1] != (len(batch),):
            return self._is_network and not self._takes_one(batch[0])
        # Code for one observation may accept a batch, and mix its rows.
        if found.dtype.kind in "biuf" and np.array_equal(found, self._call(batch)):
            with contextlib.suppress(Exception):
                alone = np.ravel(self._call(batch[-1:]))
                agrees = np.allclose(alone, found[-1].ravel(), _ROUNDING, _ROUNDING)
                return agrees or not self._takes_one(batch[0])
        return True

    def _takes_one(self, observation: Any) -> bool:
        try:
            (self._model if self._is_network else self._model.predict)(snapshot(observation))
        except Exception:
            return False
        return True

    def _call(self, observations: np.ndarray) -> Any:
        if not self._is_network:
            return _as_array(self._model.predict(self._inputs(observations)))
        torch = sys.modules["torch"]
        weights = next(
            (x for x in self._model.parameters() if x.is_floating_point()), torch.zeros(0)
        )
        has_ids = any(isinstance(layer, torch.nn.Embedding) for layer in self._model.modules())

        def tensor(values: np.ndarray) -> Any:
            if has_ids and values.dtype.kind in "iu":
                return torch.tensor(values, dtype=torch.long, device=weights.device)
            return torch.tensor(_matrix(values), dtype=weights.dtype, device=weights.device)

        if isinstance(first := observations[0], Mapping):
            inputs = {key: tensor(np.array([x[key] for x in observations])) for key in first}
        else:
            inputs = tensor(observations)
        self._generator = self._generator or PrivateGenerator(weights.device, self._seed)
        with self._generator, torch.no_grad():
            found = self._model(inputs)
            if isinstance(found, torch.distributions.Categorical):
                return Answer(None, _as_array(found.probs).astype(float))
            if isinstance(found, torch.distributions.Distribution):
                return Answer(_as_array(found.mode if self._deterministic else found.sample()))
        return _as_array(found)

    def _inputs(self, observations: np.ndarray) -> Any:
        wanted = getattr(self._model, "feature_names_in_", None)
        if wanted is not None:
            return self._frame(observations, list(map(str, wanted)))
        if not _is_from(self._model, "d3rlpy"):
            matrix = _matrix(observations)
            return matrix.reshape(len(matrix), -1) if _is_from(self._model, "sklearn") else matrix
        if (shape := self._model.observation_shape) is None:
            raise ValueError(
                "the d3rlpy algorithm has no networks yet: fit it, or load a fitted one"
            )
        shapes = shape if isinstance(shape[0], Sequence) else [shape]
        sizes, points = [int(np.prod(x)) for x in shapes], as_points("observations", observations)
        if points.shape[1] != sum(sizes):
            raise ValueError(
                f"the model takes observations of shape {shape}, not of {points.shape[1]} numbers"
            )
        parts = np.split(points.astype(np.float32), np.cumsum(sizes)[:-1], axis=1)
        parts = [part.reshape(-1, *own) for part, own in zip(parts, shapes, strict=True)]
        return parts if shapes is shape else parts[0]

    def _frame(self, observations: np.ndarray, wanted: list[str]) -> Any:
        """The columns that the model was fitted on, by name, with a category as its label."""
        import pandas as pd

        points, schema = as_points("observations", observations), self._schema or Schema()
        names = schema.names or (
            dimension_names(observations[0]) if isinstance(observations[0], Mapping) else ()
        )
        if not names and points.shape[1] == len(wanted):
            return pd.DataFrame(points, columns=wanted)
        columns = {}
        for name, place in zip(wanted, positions(wanted, names), strict=True):
            if place is None:
                found = (
                    f"are {listed(names, 60)}"
                    if names
                    else f"have {points.shape[1]} unnamed numbers"
                )
                raise ValueError(
                    f"the model was fitted on the column {name!r}, but the observations {found}"
                )
            labels = schema.categories.get(names[place])
            columns[name] = (
                _as_fitted(labels)[points[:, place].astype(int)] if labels else points[:, place]
            )
        return pd.DataFrame(columns)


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


OUTPUTS_ADVICE = (
    "They could be logits, Q-values or actions, so say which: ktd.ModelPolicy(model, "
    "outputs='logits') draws from their softmax, and outputs='q_values' takes the largest"
)


def _matrix(observations: np.ndarray) -> np.ndarray:
    """A copy with at least two dimensions."""
    if observations.dtype == object:
        return as_points("observations", observations)
    return np.array(observations[:, None] if observations.ndim == 1 else observations)


def _as_array(found: Any) -> Any:
    if isinstance(found, tuple | Mapping):
        return found
    if hasattr(found, "detach"):
        found = found.detach().cpu()
        found = found.float() if found.is_floating_point() and found.element_size() < 4 else found
        return found.numpy()
    try:
        return np.asarray(found)
    except ValueError:  # such as an action and a state in a list
        return tuple(found)


def _as_fitted(labels: Sequence[str]) -> np.ndarray:
    """Labels as pandas would have read them: as numbers, if that is what they all are."""
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            if [str(kind(label)) for label in labels] == list(labels):
                return np.array([kind(label) for label in labels])
    return np.array(labels, object)
