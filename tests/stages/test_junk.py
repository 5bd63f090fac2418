"""No record in an internal topic, and no definition, ends a worker, unless a later release wrote it."""

import msgspec
import pytest

from halfwidth.model.errors import UnavailableError
from halfwidth.stages.packing import Packed, is_packed, pack
from halfwidth.stages.stage import Output
from harness.events import Bench, assignment, definition, outcome

encode = msgspec.msgpack.encode
JUNK = [
    None,
    b"",
    b'{"unit_id": "u"}',
    b"\x91" * 100_000,
    encode([]),
    encode([7]),
    encode(["hello"]),
    encode(["outcomes.2", "x"]),
    encode(["assignments.1", 0, [b"u"], [], [], [], []]),
    encode(["outcomes.1", 0, [b"u"], [], [], [], [], []]),
    encode(["control.2", "x", "run", b"{"]),
    encode(["joined.2", 0, 0, 0, 0, [["observations.2", "e", b"\x09"]]]),
    encode(["joined.2", 0, 0, 0, 0, [["observations.2", "e", b"\x40", b"abc"]]]),
    encode(["joined.2", 0, 0, 0, 0, [["observations.2", "e", b"", b"", [b"short"]]]]),
]


@pytest.mark.parametrize("topic", ["units", "observations"])
@pytest.mark.parametrize("value", JUNK, ids=range(len(JUNK)))
def test_junk_is_rejected_with_an_alert_and_all_else_goes_on(topic, value):
    bench = Bench(definition(max_units=1))
    bench.assign(assignment("u"))
    bench.deliver([Output(topic, value, partition=0)] * 2)
    bench.observe(outcome("u"))
    assert [(each.topic, each.original_base64) for each in bench.rejected] == [(topic, value and value[:100_000])] * 2
    assert ([alert.kind for alert in bench.alerts], bench.stops[0].n) == (["internal_record_rejected"], 1)


@pytest.mark.parametrize("topic", ["units", "observations"])
def test_a_record_of_a_newer_format_is_not_junk(topic):
    with pytest.raises(UnavailableError, match=r"outcomes\.4.*newer format"):
        Bench().deliver([Output(topic, encode(["outcomes.4", 1]), partition=0)])


def test_a_definition_that_a_library_chokes_on_is_refused():
    bench = Bench(definition(id="bad", deadline="Mar 2030 99999999999999999999999999999999h"), definition())
    assert [(alert.experiment_id, alert.kind) for alert in bench.alerts] == [("bad", "definition_refused")]
    assert (list(bench.statuses), "deadline" in bench.rejected[0].reason) == (["e"], True)


@pytest.mark.parametrize(
    "where", ["halfwidth.model.fields.parse_timestamp", "halfwidth.stages.monitor.tracker.design_of"]
)
def test_any_unforeseen_error_refuses_that_definition_alone(monkeypatch, where):
    bench = Bench(definition(max_units=1))
    with monkeypatch.context() as patch:
        patch.setattr(where, lambda *_: 1 / 0)
        bench.apply(definition(id="bad", deadline="2030-01-01"))
    bench.restart()
    bench.assign(assignment("u"))
    bench.observe(outcome("u"))
    assert [(alert.experiment_id, "ZeroDivision" in alert.summary) for alert in bench.alerts] == [("bad", True)]
    assert [stop.experiment_id for stop in bench.stops] == ["e"]


def test_no_layout_passes_for_junk_in_a_changelog():
    def layouts(base):
        return [each for child in base.__subclasses__() for each in (child, *layouts(child))]

    lengths = {len(each.__struct_fields__) + 1 for each in layouts(Packed)}
    assert max(lengths) > 15  # from where MessagePack starts an array with another byte
    assert all(is_packed(pack([None] * length)) for length in lengths)
    assert not any(map(is_packed, [b"{}", b"\0\0\0\0\1", "\u0700".encode()]))
