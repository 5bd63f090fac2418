from halfwidth.model.times import SECOND
from halfwidth.stages.join.clock import GAP, ReadingClock
from halfwidth.stages.rows import Tick


def after(clock, read, **inputs):
    clock.advance(Tick([(topic, partition, at * SECOND) for topic, partition, at in read], inputs), GAP)
    return clock.time // SECOND


def test_the_slowest_partition_sets_the_time_new_ones_included():
    clock = ReadingClock()
    assert after(clock, [("a", 0, 100)], a=1, o=1) == 0
    assert after(clock, [("o", 0, 99)], a=1, o=1) == 99
    assert after(clock, [("a", 0, 101), ("o", 0, 101)], a=1, o=2) == 99
    assert after(clock, [("o", 1, 102)], a=1, o=2) == 101


def test_a_topic_that_is_no_longer_read_stops_holding_the_clock():
    clock = ReadingClock()
    assert after(clock, [("a", 0, 100), ("old", 0, 100)], a=1, old=1) == 100
    assert after(clock, [("a", 0, 150)], a=1) == 100
    assert after(clock, [("a", 0, 161)], a=1) == 161
