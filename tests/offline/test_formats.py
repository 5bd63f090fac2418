import gzip
import io
import json
import zipfile
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import openpyxl
import pandas as pd
import pyarrow as pa
import pytest

from halfwidth.model.errors import InputError
from halfwidth.offline.files.dates import NO_DATE, DateColumn
from harness.commands import run
from harness.events import definition
from tests.offline.test_tables import replay

FRAME = pd.DataFrame({"Variant": ["a", "bé", "a", "bé", "a"], "m": [1.5, 1000, 0, 1, None]})
JSON_LINES = FRAME.to_json(orient="records", lines=True)


def workbook(*sheets):
    book, saved = openpyxl.Workbook(), io.BytesIO()
    for sheet, rows in zip([book.active, *(book.create_sheet() for _ in sheets[1:])], sheets, strict=True):
        for row in rows:
            sheet.append(row)
    book.save(saved)
    return saved.getvalue()


def archive(files):
    with zipfile.ZipFile(saved := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as file:
        for name, content in files.items():
            file.writestr(name, content)
    return saved.getvalue()


ROWS = [["Variant", "m"], ["a", 1.5], ["bé", 1000], ["a", False], ["bé", "1"], ["a"]]


def read_dates(cells, zone=UTC):
    column = DateColumn("t", None, zone)
    column.learn(cells)
    return column.read(cells, range(2, 2 + len(cells))).tolist()


@pytest.mark.parametrize(
    "content",
    [
        JSON_LINES,
        JSON_LINES.replace(',"m":null', "").replace("\n", "\r\n\n").encode("utf-16"),
        FRAME.to_parquet(),
        gzip.compress(FRAME.to_parquet()),
        FRAME.astype({"Variant": "category"}).to_parquet(),
        FRAME.to_json(orient="records"),
        FRAME.to_json(orient="records", indent=2),
        FRAME.assign(padding="x" * 600_000).to_json(orient="records"),
        "[\n" + ",\n".join(JSON_LINES.splitlines()) + "\n]\n",
        workbook(ROWS),
        gzip.compress(workbook(ROWS)),
        workbook([["Notes", "on", "this", "variant"]], [["Results"], [], *ROWS[:3], [None, " "], *ROWS[3:]]),
    ],
    ids=range(12),
)
def test_every_format_gives_the_same_result(tmp_path, content):
    status = replay(tmp_path, content)
    assert (status.n, status.comparisons[0].estimate, status.tallies.missing_values) == (4, 499.75, {"m": 1})


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (JSON_LINES + "{oops\n", "row 6: not JSON"),
        (JSON_LINES.replace('"m"', '"n"'), r"no column 'm'; found \['Variant', 'n'\]"),
        (JSON_LINES.replace("1.5", "[1]"), "row 1, column 'm'"),
        (FRAME.to_parquet()[:-20], "Parquet data is damaged"),
        ("# exported on Monday\n" + JSON_LINES, "line 1: not JSON"),
        ("// exported\n// on Monday\n" + JSON_LINES, "line 1: not JSON"),
        ('# exported\n{ "variant": "a", "m": 1 }', "line 1: not JSON"),
        ("# exported\n" + FRAME.to_json(orient="records", indent=1), "line 1: not JSON"),
        (FRAME.to_json(orient="records")[:-9], "array that is cut short"),
        (FRAME.assign(padding="x" * 600_000).to_json(orient="records")[:-9], "array can't be read"),
        ('[{"variant": "a", "m": 1}, 7]', "row 2: not a JSON object"),
        (workbook([["Results"], *ROWS, ["a", "lots"]]), "row 8, column 'm'"),
        (workbook([["Variant", "n"]]), r"no column 'm'; found \['Variant', 'n'\]"),
        (workbook([]), "empty"),
        (workbook(ROWS)[:-99], "damaged or cut short"),
        (archive({"[Content_Types].xml": "<"}), "damaged or cut short"),
        (archive({"data.csv": "variant,m"}), "zip file, but no .xlsx"),
        (b"\xd0\xcf\x11\xe0", "save it as .xlsx"),
    ],
    ids=range(18),
)
def test_a_bad_file_names_the_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        replay(tmp_path, content)


@pytest.mark.parametrize(
    "cells",
    [
        ["1992-03-04", "1992-03-20"],
        ["03/04/1992", "03/20/1992"],
        ["4/3/1992 00:00", "20/3/1992 12:00 AM"],
        ["04.03.1992", "20.03.1992"],
        ["4 Mar 1992", "March 20, 1992"],
        ["1992/03/04", "19920320"],
        ["1992-03-04T00:00:00Z", "1992-03-20 01:00:00.000+01:00"],
        ["1992-03-04T00:00:00", "1992-03-20 00:00:00.0"],
        ["699667200", "Fri, 20 Mar 1992 01:00:00 GMT+0100"],
    ],
)
def test_spellings_of_dates(cells):
    expected = [int(datetime(1992, 3, day, tzinfo=UTC).timestamp()) * 10**6 for day in (4, 20)]
    assert read_dates([*cells, "NA"]) == [*expected, NO_DATE]
    assert read_dates(pa.array(cells)) == expected


def test_a_decimal_comma_in_a_workbooks_text_leaves_its_numbers_alone(tmp_path):
    status = replay(tmp_path, workbook([["variant", "m"], ["a", "1,5"], ["bé", 2.125]]))
    assert (status.comparisons[0].control_mean, status.comparisons[0].variant_mean) == (1.5, 2.125)


def test_a_time_without_a_zone_is_in_the_given_one():
    noon = int(datetime(2026, 7, 1, 12, tzinfo=UTC).timestamp()) * 10**6
    assert read_dates(pa.array(["2026-07-01 14:00:00"]), ZoneInfo("Europe/Berlin")) == [noon]


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
def test_the_times_of_parquet_and_excel_order_the_rows(tmp_path, zone):
    starts = pd.date_range("2026-03-01 09:00", periods=5, freq="-1D", tz=zone)
    rows = [[*ROWS[0], "t"], *([variant, 1, at] for variant, at in zip(FRAME.Variant, starts, strict=True))]
    for content in [FRAME.assign(t=starts).to_parquet(), *([] if zone else [workbook(rows)])]:
        stop = replay(tmp_path, content, {"max_units": 4}, time="t").stop
        assert datetime.fromisoformat(str(stop.first_unit_at)) == (starts if zone else starts.tz_localize(UTC))[-1]


@pytest.mark.parametrize(("is_int96", "hour"), [(True, 9), (False, 0)])
def test_sparks_times_are_utc_whatever_the_time_zone(tmp_path, is_int96, hour):
    frame = FRAME.assign(t=pd.date_range("2026-03-01 09:00", periods=5, freq="1D"))
    content = frame.to_parquet(use_deprecated_int96_timestamps=is_int96)
    stop = replay(tmp_path, content, {"max_units": 4}, time="t", zone=ZoneInfo("Asia/Tokyo")).stop
    assert datetime.fromisoformat(str(stop.first_unit_at)) == datetime(2026, 3, 1, hour, tzinfo=UTC)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["01/01/1992", "03/04/1992"], "row 3, .* day or the month first"),
        (["1992-03-04", "Fri 10:00 03/04/1992"], "row 3, .* day or the month first"),
        (["20/03/1992", "03/21/1992"], "row 3, .* not in the order dmy"),
        (["03/04/92", "03/20/92"], "row 2, .* four-digit year"),
        (["1992-03-04", "March 1992"], "row 3, .* not a whole date"),
        (["1992-03-04", "4 Mar 1992 10:00 CST"], "row 3, .* zone as an offset"),
        (["33667", "33683"], "day numbers"),
    ],
)
def test_an_ambiguous_date_is_never_guessed(cells, message):
    with pytest.raises(InputError, match=message):
        read_dates(cells)


def test_a_plot_changes_no_result_and_keeps_names_as_text(tmp_path):
    (file := tmp_path / "e.json").write_text(json.dumps(definition({"half_width": 0.3}, id=r"$\oops$")))
    table = "variant,m\n" + "".join(f"{'ab'[row % 2]},{row * row % 7}\n" for row in range(3000))
    plain, plotted = (run("replay", file, "-", *more, stdin=table) for more in ([], ["--plot", tmp_path / "p.svg"]))
    assert "reached its target" in plain.stdout == plotted.stdout
    assert r"$\oops$" in (tmp_path / "p.svg").read_text()
