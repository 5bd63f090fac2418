"""Several files as one, and files that are not in UTF-8."""

import gzip
import json
from pathlib import Path

import numpy as np
import openpyxl
import pytest

from halfwidth.offline.files import streams
from halfwidth.offline.files.events import EventFiles
from halfwidth.offline.files.opening import Opener
from halfwidth.offline.files.samples import records_in
from harness.commands import refusal, run, run_json
from harness.events import Bench

RATE = {"name": "order", "aggregate": "any", "better": "higher"}
EVENTS = "--assignments", "assigned.csv", "--outcomes"


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name, header, rows, encoding="utf-8"):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_bytes("".join(",".join(map(str, row)) + "\n" for row in [header.split(), *rows]).encode(encoding))


def define(*metrics, half_width=0.001, **keys):
    design = {"rule": "fixed_width", "half_width": half_width}
    keys = {"id": "test", "variants": {"a": 1, "b": 1}, "metrics": metrics, "design": design} | keys
    Path("test.yaml").write_text(json.dumps(keys))


def assign(units):
    define(RATE, window="1d")
    write("assigned.csv", "unit_id variant timestamp", [(u, "ab"[n % 2], "2026-02-01") for n, u in enumerate(units)])


def means(result):
    return [result["comparisons"][0][key] for key in ("control_mean", "variant_mean")]


def test_a_file_for_each_variant_has_no_stop_and_no_warning_about_the_split():
    scores = np.random.default_rng(1).integers(1, 8, (2, 2000)) + np.array([[0], [1]])
    for variant, own in zip("ab", scores, strict=True):
        write(f"{variant}.csv", "variant score", [(variant, each) for each in own])
    define({"name": "score", "better": "higher"}, half_width=0.5, on_mismatch="stop", max_units=1000)
    result = run_json("replay", "test.yaml", "a.csv", "b.csv")
    assert (result["n"], result["stop"], result["warnings"], result["decision"]) == (4000, None, {}, "ship")
    assert means(result) == pytest.approx(scores.mean(axis=1))
    shown = " ".join(run("replay", "test.yaml", "a.csv", "b.csv", "--report", "page.html").stdout.split())
    for text in shown, Path("page.html").read_text():
        assert "no order of arrival" in text


def test_files_with_no_order_still_show_a_bad_split_and_harm():
    metrics = {"name": "score", "better": "higher"}, {"name": "crash", "role": "guardrail", "better": "lower"}
    define(*metrics)
    write("a.csv", "variant score crash", [("a", n % 7, n % 50 == 0) for n in range(2000)])
    write("b.csv", "variant score crash", [("b", n % 7 + 1, n % 5 == 0) for n in range(2000)])
    write("few.csv", "variant score crash", [("b", n % 7, n % 50 == 0) for n in range(1000)])
    assert run_json("replay", "test.yaml", "a.csv", "b.csv")["decision"] == "dont_ship"
    assert run_json("replay", "test.yaml", "a.csv", "few.csv")["doubts"] == ["sample_ratio_mismatch"]


def test_a_sequential_test_needs_an_order_and_dates_alone_give_a_fair_one():
    for variant in "ab":
        write(
            f"{variant}.csv", "variant score day", [(variant, n % 7, f"2026-02-0{1 + n // 1000}") for n in range(2000)]
        )
    define({"name": "score"}, design={"rule": "always_valid_test", "effect": 0.01})
    assert "always_valid_test needs an order of arrival" in refusal(run("replay", "test.yaml", "a.csv", "b.csv"))
    result = run_json("replay", "test.yaml", "a.csv", "b.csv", "--time-column", "day")
    assert (result["n"], result["warnings"]) == (4000, {})


def test_a_pilot_may_be_given_in_several_files():
    for name, values in ("a", range(50)), ("b", range(50, 400)), ("all", range(400)):
        write(f"{name}.csv", "value", ([each] for each in values))
    plans = (
        run_json("plan", "--half-width", 9, "--pilot", *each) for each in (["a.csv", "--pilot", "b.csv"], ["all.csv"])
    )
    assert next(plans) == next(plans)


def test_dated_parts_stop_where_the_whole_table_does():
    random = np.random.default_rng(2)
    rows = [("ab"[n % 2], round(random.normal(), 3), 1_772_000_000 + n) for n in range(3000)]
    write("whole.csv", "variant score at", rows)
    for part in range(3):
        write(f"parts/{part}.csv", "variant score at", rows[part::3])
    define({"name": "score"}, half_width=0.12)
    whole, parts = (run_json("replay", "test.yaml", each, "--time-column", "at") for each in ("whole.csv", "parts"))
    assert (parts["reason"], parts["n"], means(parts)) == ("precision_reached", whole["n"], means(whole))


@pytest.mark.parametrize(
    "given",
    [
        ["orders"],
        ["orders/*/part-*"],
        ["orders/*"],
        ["**/part-*"],
        ["orders/day=1/part-0.csv", "--outcomes", "orders/day=2"],
    ],
    ids=["folder", "pattern", "folders", "any depth", "repeated"],
)
def test_an_export_of_events_in_parts_is_read_as_one(given):
    """Only the second part shows that the day comes first."""
    assign(range(200))
    write("orders/day=1/part-0.csv", "unit_id timestamp", [(n, "01/02/2026 10:00") for n in range(0, 40, 2)])
    rows = "timestamp,unit_id\n13/02/2026 10:00,0\n" + "".join(f"01/02/2026 11:00,{n}\n" for n in range(1, 60, 2))
    Path("orders/day=2").mkdir()
    Path("orders/day=2/part-0.csv.gz").write_bytes(gzip.compress(rows.encode()))
    Path("orders/day=2/part-1.csv").touch()
    Path("orders/day=2/part-3.gz").write_bytes(gzip.compress(b""))
    write("orders/_temporary/part-0.csv", "unit_id timestamp", [(100, "01/02/2026 10:00")])
    Path("orders/day=2/part-2.json").write_text(
        '{"unit_id": 61, "metric": "order", "timestamp": "2026-02-01T12:00:00Z"}'
    )
    for name in "_SUCCESS", ".part-0.crc":
        Path("orders", name).write_text("no data")
    assert means(run_json("replay", "test.yaml", *EVENTS, *given)) == pytest.approx([0.2, 0.31])


def test_json_events_in_parts_may_lie_in_a_folder_with_an_equals_sign():
    define(RATE, window="1d")
    Path("day=1").mkdir()
    at = {"timestamp": "2026-02-01T00:00:00Z"}
    events = [{"experiment_id": "test", "unit_id": n, "variant": "ab"[n % 2]} | at for n in range(10)]
    for part, some in enumerate([events, [{"unit_id": n, "metric": "order"} | at for n in range(3)]]):
        Path(f"day=1/{part}.jsonl").write_text("\n".join(map(json.dumps, some)))
    Path("day=1/2.jsonl").write_text("[]")
    assert len(run_json("check", "day=1")) == 13
    assert "It found 3 files in day=1." in run("replay", "test.yaml", "--events", "day=1").stdout
    for given in "day=1", "day=1/*.jsonl":
        assert means(run_json("replay", "test.yaml", "--events", given)) == pytest.approx([0.4, 0.2])


@pytest.mark.parametrize(
    ("header", "row", "problem"),
    [
        ("unit_id timestamp", ("1", "soon"), "o/2.csv: row 2, column 'timestamp'"),
        ("user timestamp", ("1", "2026-02-01"), "o/2.csv: there is no column 'unit_id'"),
        ("unit_id timestamp value", ("1", "2026-02-01", 0), "o/2.csv: only one of this file and o/1.csv has"),
    ],
)
def test_a_fault_in_one_part_names_that_part(header, row, problem):
    assign(range(10))
    for name in "13":
        write(f"o/{name}.csv", "unit_id timestamp", [(name, "2026-02-01")])
    write("o/2.csv", header, [row])
    assert refusal(run("replay", "test.yaml", *EVENTS, "o")).startswith(f"halfwidth: {problem}")


def test_files_that_would_count_twice_or_not_at_all_are_refused():
    assign(range(10))
    for name in "ab":
        write(f"{name}.csv", "id variant order", [(1, name, 1), (name, name, 0)])
    assert "a.csv is given twice" in refusal(run("replay", "test.yaml", "a.csv", "b.csv", "./a.csv"))
    assert "b.csv: row 2: the unit '1'" in refusal(run("replay", "test.yaml", "a.csv", "b.csv", "--unit-column", "id"))
    Path("semicolons.csv").write_text("variant;order\nb;1,5\n")
    assert "semicolons.csv: it has another delimiter" in refusal(run("replay", "test.yaml", "a.csv", "semicolons.csv"))
    assert "no file with data in c*.csv" in refusal(run("replay", "test.yaml", "c*.csv"))
    assert "put the pattern in quotes" in refusal(run("replay", "test.yaml", *EVENTS, "a.csv", "b.csv"))


@pytest.mark.parametrize("header", [["variant", "score"], ["score"]])
def test_a_sheet_for_each_variant_gets_advice(header):
    book = openpyxl.Workbook(write_only=True)
    for variant in "ab":
        (sheet := book.create_sheet(variant)).append(header)
        sheet.append([variant, 1][-len(header) :])
    book.save("test.xlsx")
    define({"name": "score"})
    assert "save each as a file, with a column for the variant" in refusal(run("replay", "test.yaml", "test.xlsx"))


def test_a_second_sheet_with_the_columns_is_named_though_it_has_more():
    book = openpyxl.Workbook(write_only=True)
    for name, more in ("March", []), ("April", ["note"]):
        (sheet := book.create_sheet(name)).append(["variant", "score", *more])
        for variant in "ab":
            sheet.append([variant, 1])
    book.save("test.xlsx")
    define({"name": "score"})
    assert "though 'April' has the same columns" in run("replay", "test.yaml", "test.xlsx", "--json").stderr


def test_windows_1250_is_never_misread_in_silence():
    units = [f"{'Łukasz' if n % 5 == 0 else 'Anna'}{n}" for n in range(200)]
    assign(units)
    write("orders.csv", "unit_id timestamp", [(each, "2026-02-01") for each in units[:100]], "cp1250")
    guessed = run("replay", "test.yaml", *EVENTS, "orders.csv", "--json")
    assert means(json.loads(guessed.stdout)) == pytest.approx([0.4, 0.4])
    assert "orders.csv was read as Windows-1252. If it is in another encoding, give --encoding." in guessed.stderr
    told = run("replay", "test.yaml", *EVENTS, "orders.csv", "--json", "--encoding", "windows-1250")
    assert means(json.loads(told.stdout)) == pytest.approx([0.5, 0.5])
    assert ("orders.csv was read as Windows-1250." in told.stderr, "assigned.csv" in told.stderr) == (True, False)


def test_a_guess_at_the_encoding_is_told_beside_a_later_refusal():
    assign(["Łucja", "Łukasz"])
    write("orders.csv", "unit_id timestamp", [("Łucja", "2026-02-01")], "cp1250")
    assert "orders.csv was read as Windows-1252" in refusal(run("replay", "test.yaml", *EVENTS, "orders.csv"))


def test_a_file_that_mixes_two_encodings_is_read_as_one_and_says_which():
    define({"name": "größe"})
    Path("units.csv").write_bytes("id,variant,größe\n".encode() + "Zoë,a,1\n".encode("cp1252"))
    assert "units.csv was read as Windows-1252" in refusal(run("replay", "test.yaml", "units.csv"))


def test_what_no_default_encoding_reads_points_to_the_flag():
    define({"name": "m"})
    write("units.csv", "name variant m", [("Šťastný", "a", 1), ("Ťuk", "b", 2)], "cp1250")
    assert "give that as --encoding" in refusal(run("replay", "test.yaml", "units.csv"))
    assert run_json("replay", "test.yaml", "units.csv", "--encoding", "cp1250")["n"] == 2
    write("units.csv", "name variant m", [("é\x01\x02\x03", "a", 1), ("\x04\x05", "b", 2)], "cp1252")
    assert run_json("replay", "test.yaml", "units.csv", "--encoding", "cp1252")["n"] == 2
    assert "is no encoding" in refusal(run("replay", "test.yaml", "units.csv", "--encoding", "base64"))


@pytest.mark.parametrize(
    ("encoding", "name"),
    [
        ("utf-8", None),
        ("utf-8-sig", None),
        ("utf-16", "UTF-16"),
        ("utf-16-be", "UTF-16-BE"),
        ("cp1252", "Windows-1252"),
    ],
)
@pytest.mark.parametrize("text", ["a,b\n" * 40 + "1,€\n", "a" * 63 + "é\n" + "a,b\n" * 40, "a,b\n" * 40 + "1,é"])
def test_a_file_may_show_its_encoding_late_or_at_the_end_of_a_block(monkeypatch, encoding, name, text):
    monkeypatch.setattr(streams, "_BLOCK", 64)
    Path("file").write_bytes(text.encode(encoding))
    with (opener := Opener()).opened([Path("file")], lambda *_: None) as opened:
        assert "".join(next(opened).text()) == text
    assert [note.partition(".")[0] for note in opener.notes] == [f"file was read as {name}"] * bool(name)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("shift", range(4))
def test_the_sample_that_tells_the_encoding_may_end_within_a_character(encoding, shift):
    Path("file").write_bytes((text := "a" * shift + ("😀" * 999 + "abc\n") * 300).encode(encoding))
    with Opener().opened([Path("file")], lambda *_: None) as opened:
        assert "".join(next(opened).text()) == text


def test_parts_are_sent_in_order_and_in_utf_8():
    write("parts/1.csv", "unit_id metric", [("Zoë", "m")], "cp1252")
    write("parts/2.csv", "unit_id metric", [("Ann", "m")])
    tables = EventFiles()
    records = records_in(tables.opener.files([Path("parts")]), "outcomes", tables, lambda *_: None)
    assert [json.loads(each.decode())["unit_id"] for each in records] == ["Zoë", "Ann"]


def test_a_definition_and_a_pilot_say_their_encoding():
    define({"name": "größe"}, half_width=0.5)
    Path("test.yaml").write_bytes(
        json.dumps(json.loads(Path("test.yaml").read_text()), ensure_ascii=False).encode("cp1252")
    )
    write("units.csv", "größe", [[n % 7] for n in range(100)], "utf-16")
    assert run("plan", "test.yaml", "--pilot", "units.csv").stderr.splitlines() == [
        "test.yaml was read as Windows-1252. If it is not, save it as UTF-8.",
        "units.csv was read as UTF-16.",
    ]


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16"])
@pytest.mark.parametrize("shape", ["{}\n{}", "[{},{}]"])
def test_check_agrees_with_the_worker_on_json_that_is_not_utf_8(encoding, shape):
    events = (json.dumps({"unit_id": unit, "metric": "order"}, ensure_ascii=False) for unit in ("Ann", "Zoë"))
    Path("events.json").write_bytes(data := shape.format(*events).encode(encoding))
    (bench := Bench()).observe(*data.splitlines())
    done = run("check", "events.json", "--json")
    reasons = [each["reason"] for each in json.loads(done.stdout) if each["read_as"] == "rejected"]
    assert (len(reasons), reasons[0]) == (len(bench.rejected), bench.rejected[0].reason)
    assert "is not in UTF-8, which a worker needs" in done.stderr
    assert [each["event"]["unit_id"] for each in run_json("check", "events.json", "--encoding", encoding)] == [
        "Ann",
        "Zoë",
    ]


def test_check_of_an_experiment_rejects_the_same_json():
    assign(["Ann", "Zoë"])
    events = ({"unit_id": unit, "metric": "order", "timestamp": "2026-02-01"} for unit in ("Ann", "Zoë"))
    Path("orders.json").write_bytes("\n".join(json.dumps(each, ensure_ascii=False) for each in events).encode("cp1252"))
    result = run_json("check", "--experiment", "test.yaml", *EVENTS, "orders.json")
    assert (result["tallies"]["events"]["order"]["used"], "not UTF-8" in result["warnings"]["input_lost"]) == (1, True)
