"""Run the chains until they agree, or until more steps cannot help."""

from enum import Enum
from typing import NamedTuple

from bidag_sk.draws.diagnostics import MIN_ROUND_TRIPS, PRECISION, Diagnosis
from bidag_sk.mcmc.sampler import Sampler

# Stopping at the first pass would favour lucky estimates, so the error must be well under tol:
# by so many times, and by half as many again while a run has cost less than so many seconds.
_MARGIN, _CHEAP = 4, 0.7
# A run is stuck if, after 1 / 6 of the cap, it would need 6 caps, and its error is above tol.
# But a ladder's errors say little before its round trips, so it goes on if those are coming.
_HOPELESS = 6
_GRACE = 1.5  # Caps. A run that needs more adapts if it can. One that needs fewer may use them.
_MAX_IDLE = 3  # Checks that find the saved DAGs independent. Only saving more would then help.

Action = Enum("Action", "STOP LENGTHEN ADAPT")


class Progress(NamedTuple):
    """What the stopping rule knows of a run."""

    converged: bool
    error: float  # The largest standard error, as a share of ``tol``.
    spent: float  # As a share of the cap on work.
    is_cheap: bool = False
    is_futile: bool = False  # The saved DAGs are too few, or as good as independent.
    missed_a_mode: bool = False
    can_adapt: bool = False  # Whether the sampler has something left to try.
    round_trips: int = 0


def next_action(run: Progress) -> Action:
    if run.missed_a_mode:
        return Action.ADAPT if run.can_adapt else Action.STOP
    if run.is_futile:
        return Action.STOP
    if run.converged:
        margin = 1.5 * _MARGIN if run.is_cheap else _MARGIN
        return Action.STOP if run.error < 1 / margin or run.spent > 1 else Action.LENGTHEN
    needed = run.spent * max(run.error * PRECISION, 1) ** 2  # Errors fall as the root of the work.
    if needed > _GRACE and run.can_adapt:
        return Action.ADAPT
    is_stuck = run.error > 1 and run.round_trips < MIN_ROUND_TRIPS * run.spent
    if is_stuck and run.spent > 1 / _HOPELESS and needed > _HOPELESS:
        return Action.STOP
    return Action.STOP if run.spent > 1 and needed > _GRACE else Action.LENGTHEN


def run_until_converged(sampler: Sampler) -> Diagnosis:
    """Adapt, then sample with what was learned, and judge."""
    sampler.adapt()
    settings, runs, idle = sampler.settings, sampler.runs(), 0
    while True:
        diagnosis = sampler.judge(saves := next(runs))
        diagnosis = sampler.cross_examined(diagnosis) if diagnosis.converged else diagnosis
        sampler.disagreement = diagnosis.max_disagreement
        if settings.n_iter is not None or settings.workers.is_late:
            return diagnosis
        idle += diagnosis.is_independent * (_MAX_IDLE if diagnosis.converged else 1)
        progress = Progress(
            diagnosis.converged,
            diagnosis.standard_error / diagnosis.tol,
            sampler.seconds / sampler.cap,
            sampler.seconds < _CHEAP,
            diagnosis.is_too_short or idle >= _MAX_IDLE,
            diagnosis.missed is not None,
            sampler.can_adapt,
            diagnosis.round_trips or 0,
        )
        action = next_action(progress)
        if sampler.restarts(saves, diagnosis):
            runs = sampler.runs()
        elif action is Action.STOP:
            return diagnosis
        else:
            sampler.attend(diagnosis)
            if action is Action.ADAPT:
                sampler.adapt_again(diagnosis)
                runs, idle = sampler.runs(), 0
