"""What `evaluate` and `track` give."""

from __future__ import annotations

from dataclasses import dataclass, field

from kerneltd.analysis.final_estimate import FinalEstimate
from kerneltd.analysis.reporting.markup import html_table
from kerneltd.analysis.truth.yardstick import SOURCES, Yardstick
from kerneltd.core.deferred import Figure
from kerneltd.core.printing import brief, labelled
from kerneltd.core.types import Floats

_NOT_MEASURED = "not measured: give truth, rollouts, or fewer steps of the policy's own log"


@dataclass(frozen=True, repr=False)
class Result:
    """The outcome of `evaluate` or `track`. Printing it gives a summary.

    Attributes:
        steps: the number of transitions that the evaluator has been given.
        squared_error: the mean squared error against the true values, ‖V − V*‖² in L²(p). It is
            None where no true values are known or given.
        held_out_error: with no true values, the mean squared error against the returns of held-out
            episodes, and otherwise None. It includes the variance of those returns.
        noise: with Monte Carlo true values, the part of ``squared_error`` that is their sampling
            noise, and otherwise None.
        seconds: the time that the evaluator took to learn, and to make its last prediction. Under
            `track` it includes the rest of the loop.
        history: what was logged: an array under "step", and one of the same length for each tag.
        yardstick: what the errors were measured against. None if there was nothing.
        units: where a wrapper normalises rewards, the units of the values in words. None means
            the rewards that the env emits.
        start_value: the policy's value: the mean estimate at the first states of the run's
            episodes. It is None if fewer than two began. `policy_value` gives an interval.
    """

    steps: int
    squared_error: float | None
    held_out_error: float | None
    noise: float | None
    seconds: float
    history: dict[str, Floats]
    yardstick: Yardstick | None
    units: str | None = None
    start_value: float | None = None
    _final: FinalEstimate | None = field(default=None, compare=False)

    @property
    def constant_error(self) -> float | None:
        """The error of the best constant, against the same targets. None if there were none."""
        return None if self.yardstick is None else self.yardstick.constant_error

    @property
    def explained(self) -> float | None:
        """The share of a constant's error that the estimate removes, less any Monte Carlo noise.

        It is negative if the constant is better, and None if the targets do not vary. Against
        held-out returns even the true values stay below one, since returns are random.
        """
        error = self.held_out_error if self.squared_error is None else self.squared_error
        constant, noise = self.constant_error, self.noise or 0.0
        if error is None or constant is None or constant <= noise:
            return None
        return min((constant - error) / (constant - noise), 1.0)

    def plot(self) -> Figure:
        """Draw the error along the run, and the final estimate beside its targets.

        A curve needs ``log_steps`` or a callback, since otherwise only the last step is measured.

        Returns:
            A Matplotlib figure, which a notebook or ``pyplot.show()`` shows.

        Raises:
            ValueError: if no error was measured.
        """
        from kerneltd.analysis.reporting.run_figures import result_figure

        if self.yardstick is None:
            raise ValueError(f"there is nothing to plot, as the error was {_NOT_MEASURED}")
        title, final = f"{self.steps:,} steps", self._final
        if final is not None:
            title = f"{final.evaluator}: {title}, γ = {final.gamma:g}"
        return result_figure(title, final, self.yardstick, self.history, in_pyplot=True)

    def __repr__(self) -> str:
        return labelled(self._lines())

    def _repr_html_(self) -> str:
        return html_table([], [(name, text) for name, text in self._lines().items() if text])

    def _lines(self) -> dict[str, str | None]:
        return describe(self) | {"seconds": f"{self.seconds:.3g}"}


def describe(result: Result) -> dict[str, str | None]:
    """The lines of a summary, by label."""
    note = getattr(result.yardstick, "note", None)
    notes = {"remedy": remedy(result), "note": note, "units": result.units}
    return {"steps": f"{result.steps:,}", **_error_line(result), **_baseline_line(result), **notes}


def remedy(result: Result) -> str | None:
    """What to try if the estimate does worse than a constant."""
    if (result.explained or 0) >= 0 or result._final is None:
        return None
    if result._final.tunes_itself:
        return (
            "the steps that it tuned on cannot tell the states' values apart: take more, raise any "
            "retune_until, or lower gamma"
        )
    return (
        "use AutoKernelTD (--agent auto), which needs no tuning; or take more steps, with traces, "
        "another step size, and a kernel or features on the scale of each column"
    )


def _error_line(result: Result) -> dict[str, str]:
    if result.yardstick is None:
        return {"error": _NOT_MEASURED}
    against = f"against {SOURCES[result.yardstick.source]}"
    if result.squared_error is None:
        return {
            "held-out error": f"{brief(result.held_out_error)} ({against}, so with their variance)"
        }
    noise = "" if result.noise is None else f"; {brief(result.noise)} of it is their noise"
    return {"squared error": f"{brief(result.squared_error)} (in L²(p), {against}{noise})"}


def _baseline_line(result: Result) -> dict[str, str]:
    if (share := result.explained) is None:
        return {}
    verdict = "does worse than that" if share < 0 else f"explains {int(1000 * share) / 10:g}% of it"
    return {"constant's error": f"{brief(result.constant_error)} (the estimate {verdict})"}
