"""Where a unit's id is, and by when it is gone, as docs/operate.md says."""

from halfwidth.model.times import DAY
from halfwidth.runtime.cluster.topics import ROLES, Topics, new_topics
from harness.events import Bench, assignment, definition, outcome, windowed

ID = "erase-me"
SECONDS_A_DAY = 86_400


class Watched(Bench):
    def __init__(self, *definitions):
        self.seen_in = set()
        super().__init__(*definitions, hold=10, partitions=2)

    def _keep(self, done):
        self._note(done.outputs)
        super()._keep(done)

    def deliver(self, outputs):
        self._note(outputs)
        super().deliver(outputs)

    def _note(self, outputs):
        self.seen_in |= {each.stream for each in outputs if ID.encode() in (each.key or b"") + (each.value or b"")}

    def stored_in(self):
        entries = ((name, key + value) for (name, _), store in self.stores.items() for key, value in store.data.items())
        return {name for name, entry in entries if ID.encode() in entry}


def send(bench):
    bench.assign(assignment(ID), assignment(ID, "unknown"), assignment("other", "b"))
    bench.observe(*(outcome(ID, event_id=number) for number in range(300)), outcome(ID, "no number"))


def test_an_enrolled_id_leaves_the_stores_with_its_last_experiment_and_is_in_no_result():
    bench = Watched(windowed("sum"), definition(id="f", assigned_as="e"))
    send(bench)
    bench.wait(120)
    bench.amend(windowed("count", exclude={"units": [ID]}))
    bench.abort("f")
    bench.wait(20)
    assert bench.stored_in() == {"units"}
    bench.abort()
    bench.wait(12)
    assert (bench.stored_in(), bench.seen_in) == (set(), {"units", "rejected"})


def test_any_other_id_leaves_after_the_hold_or_a_day_after_the_lookback():
    for lookback, days in ({}, 0), ({"lookback": "2d"}, 3):
        bench = Watched(windowed("sum", assigned_as="f", metrics=[{"name": "m", "aggregate": "sum", **lookback}]))
        send(bench)
        assert bench.stored_in() == {"units"}
        bench.wait(12)
        bench.jump(days * SECONDS_A_DAY + 101)
        assert bench.stored_in() == set()


def test_the_topics_let_go_of_what_is_old_or_deleted():
    topics = {each.name: each.topic_configs for each in new_topics(Topics("p"), ROLES, 1, 1, 5 * DAY)}
    day = SECONDS_A_DAY * 1000
    assert int(topics["p.units"]["retention.ms"]) + int(topics["p.units"]["segment.ms"]) <= 6 * day
    assert int(topics["p.join-changelog"]["max.compaction.lag.ms"]) <= day
