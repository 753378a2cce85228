"""Run the chains until they agree, or until more steps cannot help."""

from dataclasses import dataclass
from enum import Enum
from typing import Any

from bidag_sk.mcmc.sampler import TEMPERED_IF_STUCK, Judge, Sampler

# Times are estimated seconds per chain, and errors are shares of ``tol``.
_CAP, _CAP_PER_NODE, _LARGEST_CAP = 15, 0.5, 120  # What a user will wait for.
# Stopping at the first pass would favour lucky estimates, so the error must be well under tol.
_PASSING_MARGIN, _ERROR_MARGIN, _CHEAP_ERROR_MARGIN, _CHEAP_SECONDS = 3, 4, 6, 0.7
_MAX_IDLE = 3  # Checks that find the saved DAGs independent. Only saving more would then help.
_TRAPPED, _MAX_RESTARTS = 0.5, 5  # Chains that differ by more are in different modes.
_STUCK_SHARE = 1 / 12  # Of the cap. A large error so late asks for a ladder.
_HOPELESS_CAPS = 4  # After 1 / 4 of the cap, a run that would need 4 caps gives up.

Action = Enum("Action", "STOP LENGTHEN TEMPER")


@dataclass
class Budget:
    """What a run may still try."""

    cap: float
    restarts: int
    may_temper: bool
    stuck: float
    idle: int = 0


def next_action(diagnosis: Any, seconds: float, budget: Budget) -> Action:
    error, tol, cap = diagnosis.standard_error, diagnosis.tol, budget.cap
    if seconds > cap or diagnosis.is_too_short or budget.idle >= _MAX_IDLE:
        return Action.STOP
    if diagnosis.converged:
        margin = _CHEAP_ERROR_MARGIN if seconds < _CHEAP_SECONDS else _ERROR_MARGIN
        return Action.STOP if error < tol / margin or diagnosis.is_independent else Action.LENGTHEN
    if budget.may_temper and seconds > _STUCK_SHARE * cap and error > budget.stuck * tol:
        return Action.TEMPER
    needed = seconds * (error / (tol / _PASSING_MARGIN)) ** 2  # Errors fall as the root of time.
    hopeless = seconds > cap / _HOPELESS_CAPS and needed > _HOPELESS_CAPS * cap
    return Action.STOP if hopeless else Action.LENGTHEN


def run_until_converged(sampler: Sampler, judge: Judge) -> Any:
    """The last run that ``judge`` made of the saves."""
    sampler.prepare(judge)
    settings, n = sampler.settings, sampler.n
    automatic = settings.n_iter is None
    may_temper = automatic and not settings.n_temperatures and n <= TEMPERED_IF_STUCK
    may_temper &= sampler.n_temperatures == 1 or sampler.space is None  # Companions move house.
    cap = min(_CAP + _CAP_PER_NODE * n, _LARGEST_CAP)
    budget = Budget(cap, _MAX_RESTARTS * automatic, may_temper, sampler.stuck_error)
    runs = sampler.runs()
    while (saves := next(runs, None)) is not None:
        diagnosis = (run := judge(saves)).diagnosis
        sampler.disagreement = diagnosis.max_disagreement
        budget.idle += not diagnosis.converged and diagnosis.is_independent
        action = next_action(diagnosis, sampler.seconds, budget)
        trapped = diagnosis.max_disagreement > _TRAPPED and not diagnosis.is_too_short
        may_restart = trapped and budget.restarts and sampler.seconds <= cap / _HOPELESS_CAPS
        is_stuck = sampler.seconds > _STUCK_SHARE * cap and not budget.may_temper
        if settings.workers.is_late or (action is Action.STOP and not may_restart):
            break
        sampler.attend(diagnosis)
        if may_restart and sampler.reconcile(saves, is_stuck):
            budget.restarts, runs = budget.restarts - 1, sampler.runs()  # The saves are dropped.
        elif action is Action.STOP:
            break
        elif action is Action.TEMPER:
            sampler.temper()
            budget.may_temper, runs = False, sampler.runs()
    return run
