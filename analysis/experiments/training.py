"""One logged and checkpointed run, fresh or resumed: the work of ``kerneltd train``."""

import warnings
from pathlib import Path
from typing import Any

from kerneltd.agents.interval import Interval
from kerneltd.agents.saving.storage import SavedAgent
from kerneltd.analysis.callbacks import Checkpoints
from kerneltd.analysis.experiments.experiment import Experiment, refuse_unused
from kerneltd.analysis.experiments.settings import Settings
from kerneltd.analysis.experiments.summary import Summary
from kerneltd.analysis.reporting import figures
from kerneltd.analysis.reporting.run_figures import run_figure
from kerneltd.analysis.reporting.tensorboard import TensorBoardCallback
from kerneltd.analysis.result import Result
from kerneltd.core.arguments import as_count
from kerneltd.core.files import spare_path
from kerneltd.core.warning import warn
from kerneltd.envs.base import ExactEnv
from kerneltd.experience.transitions import Transitions

_CHECKPOINT = "checkpoint.npz"


class Training:
    def __init__(
        self, experiment: Experiment, agent: Any, seed: int, log: TensorBoardCallback, start: int
    ) -> None:
        self.experiment, self.agent, self.seed, self.start = experiment, agent, seed, start
        self._log = log
        record = {"settings": experiment.settings.given() | {"steps": experiment.steps}}
        self.checkpoints = Checkpoints(lambda: self.folder / _CHECKPOINT, record | {"seed": seed})

    @classmethod
    def fresh(cls, settings: Settings, seed: int, logdir: Path, name: str | None) -> "Training":
        experiment, seed = Experiment(settings), as_count("seed", seed, 0)
        agent = experiment.make_agent(seed)
        refuse_unused([experiment.unused()])
        return cls(experiment, agent, seed, TensorBoardCallback(logdir, name), 0)

    @classmethod
    def resumed(cls, where: Path, given: Settings, seed: int | None) -> "Training":
        """Resume from a checkpoint, or the newest in a folder. Only the steps may change."""
        path = find_checkpoint(where)
        saved = SavedAgent(path)
        if not isinstance(saved.extra, dict):
            raise ValueError(f"{path} holds an agent but no run: open it with kerneltd.load")
        before = saved.extra["settings"] | {"seed": saved.extra["seed"]}
        asked = given.given() | ({} if seed is None else {"seed": seed})
        for name, value in asked.items():
            if name != "steps" and before.get(name) != value:
                raise ValueError(
                    f"the run in {path.parent} had {name} = {before.get(name, 'the default')}, "
                    f"not {value}: leave it out, or start a new run without --resume"
                )
        settings = before | asked
        seed = settings.pop("seed")
        experiment = Experiment(Settings().changed(settings))
        with warnings.catch_warnings(action="ignore"):  # already shown when the run began
            code = experiment.make_agent(seed).settings()
        agent = saved.build({name: code[name] for name in saved.needed})
        if agent.steps > experiment.steps:
            raise ValueError(f"the run is already at step {agent.steps:,}: ask for more --steps")
        if experiment.preset not in (None, "anytime") and experiment.steps > before["steps"]:
            warn(
                f"the step size and regularisation stay as they were for {before['steps']:,} "
                "steps, so the error may level off: a new run with these --steps, or with "
                "--preset anytime, goes lower"
            )
        log = TensorBoardCallback(path.parent, resume=True)
        return cls(experiment, agent, seed, log, agent.steps)

    @property
    def folder(self) -> Path:
        assert self._log.run_dir is not None
        return self._log.run_dir

    def resume_message(self) -> str:
        """The message that tells the user how the run resumes on this source."""
        source, text = self.experiment.source, f"resuming at step {self.start:,}"
        if isinstance(source, Transitions) or isinstance(source.unwrapped, ExactEnv):
            return f"{text}, on the same trajectory"
        return (
            f"{text}: the env is replayed from its seed up to there, which gives the same "
            "trajectory unless the env or the policy has randomness that the seed does not fix"
        )

    def run(self, log_every: int | None) -> Summary:
        """Run to the end, save the figure, and summarise."""
        experiment, agent = self.experiment, self.agent
        callbacks = [self._log, self.checkpoints if experiment.is_builtin else None]
        result = experiment.run(agent, self.seed, callbacks, log_steps=log_every, start=self.start)
        with experiment.importable():
            extras = agent.run_summary() if hasattr(agent, "run_summary") else {}
            figure = self._save_figure(result, extras.get("start_value"))
        name = repr(agent) if experiment.is_builtin else type(agent).__name__
        checkpoint = self.checkpoints.file
        preset = experiment.preset, experiment.preset_in_words()
        return Summary(name, *preset, extras, result, self.seed, self.folder, figure, checkpoint)

    def _save_figure(self, result: Result, final_start_value: Any) -> Path | None:
        if result.yardstick is None or result._final is None:
            return None
        settings, agent = self.experiment.settings, self.agent
        spec = getattr(self.experiment.source, "spec", None)
        source = spec.id if spec else Path(str(settings.dataset or "an env")).name[:60]
        title = f"{type(agent).__name__} on {source}: {result.steps:,} steps, γ = {agent.gamma:g}"
        interval = final_start_value if isinstance(final_start_value, Interval) else None
        start_values = result._final.start_values
        drawn = run_figure(title, agent, result.yardstick, result.history, start_values, interval)
        return figures.save(drawn, self.folder / "figure.png")


def find_checkpoint(where: Path) -> Path:
    """The file itself, or the newest checkpoint in a folder."""
    names = _CHECKPOINT, spare_path(Path(_CHECKPOINT)).name
    found = [where] if where.is_file() else [x for name in names for x in where.rglob(name)]
    if not found:
        raise ValueError(
            f"there is no checkpoint in {where}: give the folder that train printed "
            "(plugged-in evaluators have none)"
        )
    return max(found, key=lambda file: file.stat().st_mtime_ns)
