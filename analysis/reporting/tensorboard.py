"""Log a run to TensorBoard, with neither torch nor TensorFlow."""

from __future__ import annotations

import contextlib
import io
import itertools
import time
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
from gymnasium.envs.registration import EnvSpec
from matplotlib.figure import Figure
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams.summary_v2 import hparams_pb
from tensorboard.summary.writer.event_file_writer import EventFileWriter

from kerneltd.analysis.callbacks import Callback, Run
from kerneltd.analysis.reporting.run_figures import value_figure
from kerneltd.core.files import safe_name, writable_folder
from kerneltd.core.types import Floats, PathLike

_FLOAT32_MAX = float(np.finfo(np.float32).max)


def new_run_folder(parent: Path, name: str) -> Path:
    """Create ``parent/name_1``, or the first such folder that is free. Any name is safe."""
    parent.mkdir(parents=True, exist_ok=True)
    for number in itertools.count(1):
        try:
            (folder := parent / f"{safe_name(name)}_{number}").mkdir()
        except FileExistsError:
            continue
        break
    return folder


class TensorBoardCallback(Callback):
    """Log a run's errors, diagnostics, speed, settings and final estimate to TensorBoard.

    Args:
        logdir: the folder in which each run gets a new folder of its own.
        name: what that folder's name starts with. By default it is the evaluator's class.
        hyperparameters: values to record beside the evaluator's and the env's own settings.
        resume: write into ``logdir`` itself, to carry on the curves that are there.

    Attributes:
        run_dir: the folder of the latest run, or None before the first.

    Raises:
        ValueError: if ``logdir`` cannot be written to.
    """

    def __init__(
        self,
        logdir: PathLike = "runs",
        name: str | None = None,
        *,
        hyperparameters: Mapping[str, Any] | None = None,
        resume: bool = False,
    ) -> None:
        self._logdir, self._name, self._resume = writable_folder(logdir), name, resume
        self._hyperparameters = dict(hyperparameters or {})
        self.run_dir: Path | None = None
        self._writer: Any = None

    def on_start(self, run: Run) -> None:
        name = self._name or type(run.agent).__name__
        self.run_dir = self._logdir if self._resume else new_run_folder(self._logdir, name)
        self._writer = EventFileWriter(str(self.run_dir))
        # Readers drop what a killed run logged after its last checkpoint. The Python loader
        # ignores the first such mark that it meets in a run, so there are two.
        for _ in range(2 if run.step or self._resume else 0):
            self._write(run.step, session_log=SessionLog(status=SessionLog.START))
        described = _run_settings(run) | self._hyperparameters
        self._write(run.step, summary=_hyperparameters(self.run_dir, described))
        self._logged: int | None = None
        self._began = time.perf_counter(), run.step

    def on_log(self, run: Run, scalars: dict[str, float]) -> None:
        speed = (run.step - self._began[1]) / (time.perf_counter() - self._began[0])
        scalars = scalars | ({} if run.start_value is None else {"value/start": run.start_value})
        self._write(run.step, summary=_scalars(scalars | {"time/steps_per_second": speed}))
        self._writer.flush()
        self._logged = run.step

    def on_end(self, run: Run) -> None:
        try:
            if self._logged == run.steps is not None and run.yardstick is not None:
                self._write(run.step, summary=_picture(value_figure(run.agent, run.yardstick)))
        finally:
            self._writer.close()
            self._writer = None

    def __call__(self, *_: object) -> NoReturn:
        """Refuse to be a callback of Stable-Baselines3's ``learn``, which would call this.

        Returns:
            Nothing, as it always raises.

        Raises:
            TypeError: naming the callback to use there.
        """
        raise TypeError(
            "TensorBoardCallback logs kerneltd's evaluate and track, and learn cannot drive it: "
            "pass CriticAuditCallback() to learn, and tensorboard_log=... to the model"
        )

    init_callback = __call__  # which learn calls on each of a list of callbacks

    def _write(self, step: int, **content: Any) -> None:
        self._writer.add_event(Event(wall_time=time.time(), step=step, **content))


def write_curves(
    folder: Path, steps: Sequence[int], curves: Mapping[str, Floats], settings: Mapping[str, Any]
) -> None:
    """Write a finished run, in place of any that is there. Infinite points are left out."""
    for old in folder.glob("events.out.tfevents.*"):
        old.unlink()
    summaries = [(0, _hyperparameters(folder, settings))]
    for index, step in enumerate(steps):
        finite = {tag: x[index] for tag, x in curves.items() if np.isfinite(x[index])}
        summaries.append((step, _scalars(finite)))
    with contextlib.closing(EventFileWriter(str(folder))) as writer:
        for step, summary in summaries:
            writer.add_event(Event(wall_time=time.time(), step=step, summary=summary))


def _scalars(scalars: Mapping[str, float]) -> Summary:
    clipped = {tag: max(-_FLOAT32_MAX, min(x, _FLOAT32_MAX)) for tag, x in scalars.items()}
    return Summary(value=[Summary.Value(tag=tag, simple_value=x) for tag, x in clipped.items()])


def _hyperparameters(folder: Path, settings: Mapping[str, Any]) -> Summary:
    values = {str(k): _as_hparam(v) for k, v in settings.items() if v is not None}
    # The HParams tab would merge runs of one name in different folders.
    return hparams_pb(values, trial_id=f"{folder.name} {zlib.crc32(bytes(folder.resolve())):08x}")


def _picture(figure: Figure) -> Summary:
    figure.savefig(
        png := io.BytesIO(), format="png", dpi=figure.dpi, pil_kwargs={"compress_level": 1}
    )
    width, height = figure.canvas.get_width_height()
    image = Summary.Image(height=height, width=width, encoded_image_string=png.getvalue())
    return Summary(value=[Summary.Value(tag="value/function", image=image)])


def _run_settings(run: Run) -> dict[str, Any]:
    agent, spec = run.agent, getattr(run.env, "spec", None)
    described = {"evaluator": type(agent).__name__, "gamma": agent.gamma}
    if callable(getattr(agent, "settings", None)):
        described |= {"agent_seed" if k == "seed" else k: v for k, v in agent.settings().items()}
    if isinstance(spec, EnvSpec):
        described |= {"env": spec.id, "max_episode_steps": spec.max_episode_steps, **spec.kwargs}
        base = getattr(run.env, "unwrapped", None)
        described |= {key: getattr(base, key, None) for key in ("epsilon", "reward")}
    described["dataset"] = getattr(spec, "dataset_id", None)
    return described | {"steps": run.steps, "seed": run.seed}


def _as_hparam(value: Any) -> Any:
    """Convert a value to a number, a bool or a string, as the HParams plugin requires."""
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, bool | int | float | str):
        return value
    return getattr(value, "__name__", None) or repr(value)[:200]
