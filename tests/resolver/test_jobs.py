"""Our own runner of coroutines must suit whatever a plugin awaits, and however it runs ours."""

import asyncio
from contextvars import ContextVar

import pytest
from twisted.internet.defer import Deferred

from ideleg_twisted.resolver.jobs import Job, Pause
from ideleg_twisted.resolver.results import ResolutionError
from ideleg_twisted.wire.edns import ErrorCode


async def after(awaited):
    return await awaited


def outcomes_of(coroutine):
    outcomes = []
    Job(coroutine, outcomes.append)
    return outcomes


def test_a_job_gets_the_result_of_a_deferred():
    outcomes = outcomes_of(after(pending := Deferred()))
    assert outcomes == []
    pending.callback(7)
    assert outcomes == [7]


def test_a_resolution_error_is_the_outcome():
    outcomes = outcomes_of(after(pending := Deferred()))
    pending.errback(error := ResolutionError(ErrorCode.OTHER, "no"))
    assert outcomes == [error]


def test_any_other_error_is_logged_and_named_as_internal(logged_failures):
    outcomes = outcomes_of(after(pending := Deferred()))
    pending.errback(KeyError("bug"))
    assert [outcome.text for outcome in outcomes] == ["internal error: KeyError"]
    assert logged_failures.pop().type is KeyError


def test_waiting_in_the_way_of_asyncio_fails_at_once(logged_failures):
    [outcome] = outcomes_of(after(asyncio.sleep(0)))
    assert outcome.text == "internal error: TypeError"
    assert str(logged_failures.pop().value) == "cannot wait for a NoneType"


@pytest.mark.parametrize("wrap", [lambda coroutine: coroutine, Deferred.fromCoroutine])
def test_a_pause_ends_whoever_runs_the_coroutine(wrap):
    outcomes = outcomes_of(after(wrap(after(pause := Pause()))))
    assert outcomes == []
    pause.end()
    assert outcomes == [None]


def test_each_job_keeps_its_own_context_variables():
    variable, pauses = ContextVar("variable"), [Pause(), Pause()]

    async def remember(number):
        variable.set(number)
        await pauses[number]
        return variable.get()

    outcomes = [outcomes_of(remember(number)) for number in (0, 1)]
    for pause in pauses:
        pause.end()
    assert outcomes == [[0], [1]]


def test_a_cancellation_by_asyncio_does_not_reach_whoever_ended_the_pause(logged_failures):
    async def cancelled():
        await pause
        raise asyncio.CancelledError  # which is not an `Exception`

    pause = Pause()
    outcomes = outcomes_of(cancelled())
    pause.end()
    assert [outcome.text for outcome in outcomes] == ["internal error: CancelledError"]
    assert logged_failures.pop().type is asyncio.CancelledError
