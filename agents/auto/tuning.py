"""From a new fit to the estimate that goes on from it."""

import numpy as np

from kerneltd.agents.auto.model import TABLE, compiled_model
from kerneltd.agents.auto.recursion import CorrectedModel, Correction
from kerneltd.agents.lstd.fit import LSTDFit
from kerneltd.core.types import Floats

# The centres whose weights the recursion moves, at a cost that grows with their square. Twice as
# many gain about 1% of error. A table's states share nothing, so there it moves them all.
_CORRECTED = 128
# A fit's ridge suits the states that it has seen. So that one new state cannot throw the estimate,
# each weight of the correction is held at zero by at least this much of a step's evidence.
_LEAST_PENALTY = 0.1


def corrected(fit: LSTDFit, gamma: float, decay: float, weight: float) -> CorrectedModel:
    """The fit with a correction of zero, as if it had come from ``weight`` steps like its own."""
    model, selection = compiled_model(fit), fit.selection
    basis, solution = selection.best.basis, selection.best.solution
    size = len(basis) if model.kind == TABLE else min(len(basis), _CORRECTED)
    # The features of the first centres do not depend on the later ones, and the constant is last.
    used = np.r_[:size, -1]
    A, penalty = selection.A[np.ix_(used, used)], selection.penalty[used]
    penalty[:-1] = penalty[:-1].clip(min=_LEAST_PENALTY)
    correction = Correction(
        discount=gamma,
        trace_decay=float(solution.trace_decay),
        decay=decay,
        whitening=np.ascontiguousarray(basis.whitening[:size, :size].T),
        penalty=penalty,
        inverse=np.linalg.inv(A * (weight / len(fit.data)) + np.diag(penalty)),
        weights=np.zeros(size + 1),
        trace=np.zeros(size + 1),
        successor=np.zeros(fit.data.observations.shape[1]),
        counters=np.zeros(2, np.int64),
    )
    return CorrectedModel(model, correction)


def carry_over(
    old: CorrectedModel, new: CorrectedModel, old_states: Floats, states: Floats, share: float
) -> None:
    """Move the new estimate by ``share`` toward the old one, at the sample's ``states``.

    The old one is all that is left of the steps that the sample dropped, and ``share`` is theirs.
    It has learned from them only along its own correction's features. So the difference is first
    projected on those, which leaves the new fit alone in states that the old one could not hold.
    ``old_states`` are the same states, in the columns that the old one has.
    """
    change = old.predict(old_states) - new.predict(states)
    for estimate, own_states in ((old, old_states), (new, states)):
        features = estimate.features(own_states)
        gram = features.T @ features + (1 - share) * np.diag(estimate.correction.penalty)
        weights = np.linalg.solve(gram, features.T @ change)
        change = features @ weights
    new.correction.weights[:] = share * weights
