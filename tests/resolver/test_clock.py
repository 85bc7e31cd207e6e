import random

import pytest
from twisted.internet.task import Clock

from ideleg_twisted.resolver.clock import ResolverClock


def test_alarms_ring_on_time_from_one_timer_unless_cancelled():
    reactor, chance = Clock(), random.Random(1)
    clock, rung, wanted = ResolverClock(reactor), [], []
    for _ in range(6000):
        moment = chance.randrange(1, 50)
        alarm = clock.set_alarm(moment, lambda due=moment: rung.append((due, clock.now())))
        if chance.random() < 0.95:
            clock.cancel_alarm(alarm)
        else:
            wanted.append((moment, moment))
    assert len(reactor.getDelayedCalls()) == 1
    reactor.pump([1] * 50)
    assert rung == sorted(wanted)
    assert not reactor.getDelayedCalls()


def test_no_timer_outlives_the_last_alarm():
    reactor, rung = Clock(), []
    clock = ResolverClock(reactor)
    clock.cancel_alarm(clock.set_alarm(5, lambda: rung.append("cancelled")))
    assert not reactor.getDelayedCalls()
    clock.set_alarm(5, lambda: rung.append("woken"))
    clock.wake_all()
    assert (rung, reactor.getDelayedCalls()) == (["woken"], [])


def test_calls_made_soon_take_turns_and_outlive_a_bug_in_one():
    clock, steps = ResolverClock(reactor := Clock()), []
    clock.soon(lambda: (steps.append("a1"), clock.soon(lambda: steps.append("a2"))))
    clock.soon(lambda: 1 / 0)
    clock.soon(lambda: steps.append("b1"))
    assert steps == []
    with pytest.raises(ZeroDivisionError):
        reactor.advance(0)
    reactor.advance(0)
    assert steps == ["a1", "b1", "a2"]
    assert not reactor.getDelayedCalls()


def test_stopping_makes_the_calls_that_were_due_soon_and_leaves_no_timer():
    clock, steps = ResolverClock(reactor := Clock()), []
    clock.soon(lambda: clock.soon(lambda: steps.append("done")))
    clock.is_stopped = True
    clock.wake_all()
    assert steps == ["done"]
    assert not reactor.getDelayedCalls()
