"""Keep old pickles opening. A pickle names each class by the module in which it once lived."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

# Each module that held a picklable name in a release, and the modules that hold its names now.
MOVED: dict[str, list[str]] = {
    "envs.transitions": ["experience.transitions"],
    "envs.streams": ["experience.streams"],
    "envs.sb3": ["experience.policies.model", "experience.policies.loading"],
    "envs.datasets": ["experience.logs.loading"],
    "envs.exact": ["analysis.truth.exact"],
    "envs.rollouts": ["analysis.truth.rollouts"],
    "envs.held_out": ["analysis.truth.held_out"],
    "analysis.yardstick": ["analysis.truth.yardstick"],
    "analysis.tensorboard": ["analysis.reporting.tensorboard"],
    "analysis.statistics": ["analysis.reporting.statistics"],
    "analysis.comparison": ["analysis.experiments.comparison"],
    "analysis.sweeps": ["analysis.experiments.sweep.plan"],
    "analysis.ledger": ["analysis.experiments.sweep.ledger"],
    "analysis.reproduce": [],
    "analysis.reproduce.report": ["analysis.experiments.reproduce.report"],
    "agents.schedules": ["agents.td.schedules"],
    "agents.monte_carlo": ["agents.lstd.monte_carlo"],
    "agents.lstd.encoding": ["agents.linear.encoding"],
    "agents.lstd.equations": ["agents.linear.equations"],
    "agents.lstd.folds": ["agents.linear.folds"],
    "agents.lstdq.fits": ["agents.offpolicy.estimate"],
    "agents.storage": ["agents.saving.storage"],
}


class _MovedModules(MetaPathFinder, Loader):
    """Python asks this finder last, so it answers only for modules that no longer exist."""

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        package, _, old = name.partition(".")
        if package == "kerneltd" and old in MOVED:
            return ModuleSpec(name, self, is_package=True)
        return None

    def exec_module(self, module: ModuleType) -> None:
        for new in MOVED[module.__name__.partition(".")[2]]:
            names = vars(import_module(f"kerneltd.{new}"))
            vars(module).update({k: v for k, v in names.items() if not k.startswith("__")})


def answer_for_moved_modules() -> None:
    """Install the finder. A second call changes nothing."""
    if not any(isinstance(finder, _MovedModules) for finder in sys.meta_path):
        sys.meta_path.append(_MovedModules())
