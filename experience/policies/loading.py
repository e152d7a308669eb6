"""Open saved Stable-Baselines3 and sb3-contrib models, each with its own statistics."""

from __future__ import annotations

import json
import pickle
import re
import zipfile
from pathlib import Path
from typing import Any

from gymnasium import spaces
from gymnasium.utils.env_checker import data_equivalence

from kerneltd.core.extras import import_extra
from kerneltd.core.generators import global_generators, restoring_states
from kerneltd.core.types import PathLike
from kerneltd.core.warning import warn
from kerneltd.experience.inspection.layers import is_vec_env
from kerneltd.experience.policies.model import ModelPolicy, same_space, was_normalized

# A saved model does not name its algorithm. The first of these that is one of its settings, or one
# of its policy's classes, tells which it is.
_CORE, _CONTRIB = "stable_baselines3", "sb3_contrib"
_ALGORITHMS = {
    "MaskableActorCriticPolicy": (_CONTRIB, "MaskablePPO"),
    "RecurrentActorCriticPolicy": (_CONTRIB, "RecurrentPPO"),
    "QRDQNPolicy": (_CONTRIB, "QRDQN"),
    "TQCPolicy": (_CONTRIB, "TQC"),
    "CrossQPolicy": (_CONTRIB, "CrossQ"),
    "ARSPolicy": (_CONTRIB, "ARS"),
    "cg_max_steps": (_CONTRIB, "TRPO"),
    "clip_range": (_CORE, "PPO"),
    "gae_lambda": (_CORE, "A2C"),
    "exploration_rate": (_CORE, "DQN"),
    "target_entropy": (_CORE, "SAC"),
    "policy_delay": (_CORE, "TD3"),
}
_CHECKPOINT = re.compile(r"(.*)_(\d+_steps)")


def load_policy(
    path: PathLike, vec_normalize: PathLike | None = None, deterministic: bool = False
) -> ModelPolicy:
    """Open a model that Stable-Baselines3 or sb3-contrib saved, HER models included.

    This unpickles the files, which can run any code: open only what you trust.

    Args:
        path: the ``.zip`` file that ``model.save`` or a ``CheckpointCallback`` wrote.
        vec_normalize: the file of the model's ``VecNormalize`` statistics. By default they are
            looked for beside it: a checkpoint's own ``PREFIX_vecnormalize_N_steps.pkl``, or
            ``<model>_vecnormalize.pkl``, ``<model>/vecnormalize.pkl``, ``vecnormalize.pkl`` or
            ``vec_normalize.pkl``.
        deterministic: take the most likely action. By default actions are sampled.

    Returns:
        A policy for `evaluate` and `collect`.

    Raises:
        FileNotFoundError: if there is no such file.
        ValueError: if it is not a model, or its statistics are missing or do not fit.
        ImportError: if the ``sb3`` extra is not installed.
    """
    file = Path(path) if Path(path).is_file() else Path(f"{path}.zip")
    if not file.is_file():
        raise FileNotFoundError(f"there is no saved model at {path}")
    import_extra(_CORE, "sb3")
    with restoring_states(global_generators()):  # loading seeds them
        model = _load_model(file)
    statistics = _find_statistics(file, model) if vec_normalize is None else Path(vec_normalize)
    normalizer = None if statistics is None else _load_normalizer(statistics)
    if normalizer is not None and not _fits(normalizer.observation_space, model.observation_space):
        raise ValueError(f"{statistics} is for other observations: give this model's statistics")
    return ModelPolicy(model, normalizer, deterministic)


def _load_model(file: Path) -> Any:
    from stable_baselines3.common.save_util import json_to_data

    try:
        with zipfile.ZipFile(file) as archive:
            data = json.loads(archive.read("data"))
        stored = json.dumps({"policy_class": data["policy_class"]})
        if _CONTRIB in stored:
            import_extra(_CONTRIB, "sb3")
        markers = {*data, *(kind.__name__ for kind in json_to_data(stored)["policy_class"].__mro__)}
        library, name = next(found for marker, found in _ALGORITHMS.items() if marker in markers)
    except (zipfile.BadZipFile, KeyError, TypeError, ValueError, StopIteration):
        raise ValueError(f"{file} is not a model: give the .zip that model.save wrote") from None
    # HER's buffer cannot be built without an env, and acting needs no buffer.
    is_her = "HerReplayBuffer" in json.dumps(data.get("replay_buffer_class"))
    no_buffer: dict[str, Any] = {
        "replay_buffer_class": None,
        "replay_buffer_kwargs": {},
        "buffer_size": 1,
    }
    algorithm = getattr(import_extra(library, "sb3"), name)
    return algorithm.load(file, device="cpu", custom_objects=no_buffer if is_her else None)


def _find_statistics(file: Path, model: Any) -> Path | None:
    """A file that is named for this model, or else the folder's if it can be this model's."""
    checkpoint = _CHECKPOINT.fullmatch(file.stem)
    own = [f"{file.stem}_vecnormalize.pkl", f"{file.stem}/vecnormalize.pkl"]
    own += [f"{checkpoint[1]}_vecnormalize_{checkpoint[2]}.pkl"] if checkpoint else []
    is_on_policy = hasattr(model, "gae_lambda")
    if is_on_policy and not was_normalized(model):
        return None
    if (found := _first_file(file.parent, own)) is not None:
        return found
    if (found := _first_file(file.parent, ["vecnormalize.pkl", "vec_normalize.pkl"])) is None:
        return None
    normalizer, fix = _load_normalizer(found), "pass the right file as vec_normalize="
    if not is_on_policy:  # Match the model to the statistics by the last observation of each.
        if data_equivalence(model._last_original_obs, getattr(normalizer, "old_obs", ())):
            return found
        warn(
            f"{found} was not saved with this model, and is not used: if it trained with "
            f"VecNormalize, {fix}"
        )
        return None
    if normalizer.ret_rms.count > model.num_timesteps + model.n_envs:
        later = f"{found} has seen more steps than {file.name}, so it may be from later in training"
        if checkpoint:
            raise ValueError(
                f"{later}: {fix}. CheckpointCallback writes one with save_vecnormalize=True"
            )
        warn(f"{later}: {fix} to be sure")
    return found


def _first_file(folder: Path, names: list[str]) -> Path | None:
    return next((folder / name for name in names if (folder / name).is_file()), None)


def _fits(normalized: Any, observed: Any) -> bool:
    """Whether a model observes what the statistics describe, or a stack of it."""
    from stable_baselines3.common.vec_env import StackedObservations

    frames = spaces.flatdim(observed) // spaces.flatdim(normalized)
    if frames > 1 and type(normalized) is type(observed):
        normalized = StackedObservations(1, frames, normalized).stacked_observation_space
    return same_space(observed, normalized)


def _load_normalizer(file: Path) -> Any:
    try:
        normalizer = pickle.loads(file.read_bytes())
    except (pickle.UnpicklingError, EOFError):
        normalizer = None
    if not is_vec_env(normalizer, "VecNormalize"):
        raise ValueError(f"{file} holds no statistics: give the file that VecNormalize.save wrote")
    return normalizer
