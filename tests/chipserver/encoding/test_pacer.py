import pytest
from twisted.internet.task import Clock

from chipserver.encoding.pacer import Pacer
from tests.support.loop import Running


@pytest.mark.parametrize(("write_time", "all_begun_in"), [(1, 0.126), (0.0128, 0.0063)])
def test_a_crowd_is_spread_out_over_less_than_a_writes_time(write_time, all_begun_in):
    clock = Clock()
    pacer = Pacer(clock, 64)
    pacer.learn(write_time)
    turns = [Running(pacer.turn()) for _ in range(64)]
    assert turns[0].done
    clock.advance(all_begun_in * 0.95)
    assert not turns[-1].done
    clock.advance(all_begun_in * 0.1)
    assert all(turn.done for turn in turns)


def test_a_few_readers_begin_at_once():
    pacer = Pacer(Clock(), 16)
    assert all(Running(pacer.turn()).done for _ in range(16))
