"""Ask any kind of policy what it would do at a log's states, where no env steps it."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from kerneltd.core.arguments import as_finite
from kerneltd.core.generators import GeneratorStates, generators_of, restoring_states
from kerneltd.core.references import texts_in
from kerneltd.core.seeds import Purpose, derive_seed
from kerneltd.core.types import Flags, Floats
from kerneltd.experience.logged_actions import LoggedActions
from kerneltd.experience.observations import as_points, stack, unflatten
from kerneltd.experience.own_values.named_rows import Names
from kerneltd.experience.own_values.values import OwnValues
from kerneltd.experience.policies import kinds
from kerneltd.experience.policies.adapters import as_policy
from kerneltd.experience.policies.base import Episode
from kerneltd.experience.policies.batch_models import Answer, BatchModel, own_spaces
from kerneltd.experience.policies.kinds import Kind
from kerneltd.experience.policies.memory import Remembering
from kerneltd.experience.policies.model import unwrapped
from kerneltd.experience.policies.networks import evaluation_mode, networks_in
from kerneltd.experience.policies.spelling import Respelling
from kerneltd.experience.schema import Schema, sources_of

_REPLAYED = 3000  # steps, in which a memory has to show


class Respondent:
    """Queries a policy at logged states, which ``layout`` restores to their original form."""

    def __init__(self, given: Any, layout: Any, schema: Schema | None, seed: int | None) -> None:
        self._layout, self.notes = layout, list[str]()
        self._code, self._kind, outputs, deterministic = unwrapped(given)
        code, is_named = self._code, schema and schema.names and "shape" in layout
        self._names = Names(schema) if schema and is_named else None
        self._respelling = Respelling(code, schema) if schema and is_named else None
        self._reset = getattr(kinds.resettable(code), "reset", None)
        self._before_each_call, self._texts = self._reset, texts_in(code)
        self._rng = np.random.default_rng(own_seed := derive_seed(seed, Purpose.ACTIONS))
        self._generators = [self._rng, *generators_of(code)]
        self._networks, self.spaces = networks_in(code), own_spaces(code)
        if not hasattr(code, "predict"):  # Other code may keep an env's space.
            self.spaces = None, self.spaces[1]
        is_model = self._kind is Kind.MODEL
        self.model = BatchModel(code, outputs, deterministic, own_seed) if is_model else None
        self._adapter = functools.cache(
            lambda: as_policy(given, *self._adapted_spaces(), seed, resets=False)
        )
        info = kinds.info_parameter(code) if self._kind is Kind.FUNCTION else None
        if info is not None and info.default is info.empty:
            raise ValueError(
                "the policy takes info, which a log does not hold: log what it needs among the "
                "observations and read it there, or run the policy on an env"
            )

    def answer(self, points: Floats, actions: LoggedActions, spelling: Any = None) -> Answer:
        """The policy's actions or probabilities here, each as if its episode had just begun."""
        self._before_each_call = self._reset
        return self._answer(points, actions, spelling)

    def depends_on_memory(self, points: Floats, starts: Flags, actions: LoggedActions) -> bool:
        """Whether it answers otherwise along the logged episodes than just after a ``reset()``."""
        if self._reset is None or starts.all():
            return False
        self._before_each_call, reset = None, self._reset

        def answers(resets: Flags) -> list[Answer]:
            found = []
            with restoring_states(self._generators):
                for row, is_start in enumerate(resets[:_REPLAYED]):
                    if is_start or not row:
                        reset()
                    found.append(self._answer(points[row : row + 1], actions, None))
            return found

        pairs = zip(answers(starts), answers(np.ones_like(starts)), strict=True)
        return not all(along.agrees_with(afresh) for along, afresh in pairs)

    def _answer(self, points: Floats, actions: LoggedActions, spelling: Any) -> Answer:
        with evaluation_mode(self._networks):
            if (names := self._names) is None or self._respelling is None:
                return self._ask(self._observations(points), actions, None)
            own, draws = (
                OwnValues(names.schema, points, spelling),
                GeneratorStates(self._generators),
            )

            def ask(cells: Callable[[str], Any]) -> Answer:
                draws.restore()  # so that a random policy's answers can be compared
                names.cells = functools.cache(cells)
                return names.asked(lambda: self._ask(self._observations(points), actions, own))

            if not sources_of(names.schema).dict_name:
                return self._respelling.answer(ask, own, self.notes)
            # Code that names none of the keys may read the numbers by position.
            forms = [lambda: self._ask(own.dicts(), actions, own), lambda: ask(own.cells)]
            keys = {name.split("/")[1] for name in own.places}
            first, second = forms if keys & self._texts else forms[::-1]
            try:
                return first()
            except ValueError:
                with contextlib.suppress(ValueError):
                    return second()
                raise

    def _ask(self, observations: np.ndarray, actions: LoggedActions, own: Any) -> Answer:
        """``own`` has the observations' own values, if they have names."""
        code, kind, is_discrete = self._code, self._kind, actions.known is not None
        names = self._names if observations.dtype != object else None
        first = f"a batch of {len(observations):,}, the first being {self._shown(observations[0])}"
        if self._before_each_call is not None:
            self._before_each_call()
        if kind is Kind.TABLE:
            return Answer(None, _rows_of_table(code, observations) if is_discrete else np.zeros(0))
        if kind is Kind.FUNCTION:
            return Answer(self._one_by_one(observations, names))
        if kind is Kind.METHODS:
            batch = names.view(observations) if names else observations
            if kinds.gives_probabilities(code) and (is_discrete or not kinds.gives_samples(code)):
                table = _called(lambda: code.probabilities(batch), first)
                return Answer(None, as_finite("the policy's probabilities", table))
            return Answer(_called(lambda: code.sample(batch, self._rng), first))
        answer = (model := self.model) and _called(
            lambda: model.answer(observations, actions, own), first
        )
        return answer or self._by_adapter(list(observations), is_discrete, first)

    def _observations(self, points: Floats) -> np.ndarray:
        """The points as observations, copied in case the policy modifies its input."""
        if "shape" not in self._layout:
            return stack(unflatten(points, self._layout))
        is_lossy = np.dtype(self._layout["dtype"]).kind != "f" and (points % 1).any()
        kind = np.float64 if is_lossy else self._layout["dtype"]
        return points.astype(kind).reshape(len(points), *self._layout["shape"])

    def _adapted_spaces(self) -> tuple[Any, Any]:
        return (
            self.spaces
            if self._kind is Kind.SB3
            else (spaces.Space(), self.spaces[1] or spaces.Space())
        )

    def _by_adapter(self, observations: list[Any], is_discrete: bool, first: str) -> Answer:
        policy = self._adapter()

        def ask() -> Answer:
            if is_discrete and (table := policy.probabilities(observations)) is not None:
                start = getattr(self.spaces[1], "start", 0)
                return Answer(None, table, start + np.arange(table.shape[1]))
            if self._before_each_call is not None:
                return Answer(
                    Remembering(policy, self._code).act(
                        observations, [Episode() for _ in observations]
                    )
                )
            return Answer(policy.act(observations, [Episode() for _ in observations]))

        if not (policy.needs_masks or policy.has_memory):
            with policy.acting():
                answer: Answer = _called(ask, first)
        if policy.needs_masks or policy.has_memory:
            raise ValueError(
                "this policy needs action masks or a memory, which a log's rows do not hold: run "
                "it on an env, or wrap it as a function of the observation"
            )
        return answer

    def _one_by_one(self, observations: np.ndarray, names: Names | None) -> Sequence[Any]:
        actions, before = list[Any](), observations.copy()
        try:
            for row, observation in enumerate(observations):
                if row and self._before_each_call is not None:
                    self._before_each_call()
                actions.append(self._code(names.view(observations, row) if names else observation))
        except Exception as error:
            raise _failure(error, self._shown(before[len(actions)])) from error
        if isinstance(actions[0], tuple) and any(x is None for x in actions[0]):
            raise TypeError(
                "the policy gave an action and a state, as predict does: pass the model itself, or "
                "return predict(...)[0]"
            )
        are_tensors = hasattr(actions[0], "detach")
        return [x.detach().cpu().numpy() for x in actions] if are_tensors else actions

    def _shown(self, observation: Any) -> str:
        if self._names is None or isinstance(observation, dict):
            return repr(observation)[:300]
        return self._names.described(observation)[:300]


def _called(ask: Callable[[], Any], given: str) -> Any:
    try:
        return ask()
    except Exception as error:
        raise _failure(error, given) from error


def _failure(error: Exception, given: str) -> ValueError:
    text = str(error.args[0]) if isinstance(error, KeyError) and error.args else str(error)
    return ValueError(
        f"the policy failed on the log's observations with {type(error).__name__}: {text:.900}. It "
        f"was given {given}"
    )


def _rows_of_table(given: Any, states: np.ndarray) -> Floats:
    table = as_finite("the policy table", given)
    if table.ndim != 2:
        raise ValueError(
            f"the policy table has shape {table.shape}: give a row of probabilities for each "
            "state. For one action a state, that is np.eye(A)[actions]"
        )
    points = as_points("observations", states)
    if points.shape[1] > 1 or not np.isin(points, range(len(table))).all():
        raise ValueError(
            f"the policy table has rows for the states 0 to {len(table) - 1}, but the log's "
            "observations are not those: pass a function"
        )
    return table[points[:, 0].astype(int)]
