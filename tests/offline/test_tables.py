import gzip

import pytest

from halfwidth.model.errors import InputError
from halfwidth.model.experiment import Experiment
from halfwidth.offline.files.opening import Opener
from halfwidth.offline.table_replay import Columns, TableReplay, replay_table
from harness.events import definition

CLEAN = "id,variant,m\n1,a,1.5\n2,bé,1000\n3,a,0\n4,bé,1\n"


def replay(tmp_path, content, keys=None, **columns):
    (path := tmp_path / "data").write_bytes(content if isinstance(content, bytes) else content.encode())
    experiment = Experiment.parse(definition(variants={"a": 1, "bé": 1}, **(keys or {})))
    return replay_table(TableReplay(experiment, Columns(**columns)), [path], Opener(), lambda *_: None)[-1]


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("cp1252"),
        gzip.compress(CLEAN.encode()),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", ", "),
        CLEAN.replace(",", ";").replace(".", ",").replace("1000", "1.000"),
        CLEAN.replace("1000", '"1,000"'),
        CLEAN.replace("\n3", "\n\n,,\n3") + "\n\n",
        "Results, by variant\n\n" + CLEAN,
        CLEAN.replace("id,variant,m", "ID, Variant ,M"),
        CLEAN.replace(",0\n", ",FALSE\n").replace(",1\n", ",yes\n"),
        CLEAN.rstrip(),
        CLEAN.replace("é", "e\u0301"),
    ],
    ids=range(17),
)
def test_a_file_as_people_save_it_gives_the_clean_result(tmp_path, content):
    status = replay(tmp_path, content)
    assert (status.n, status.comparisons[0].control_mean, status.comparisons[0].variant_mean) == (4, 0.75, 500.5)


def test_missing_values_and_unknown_variants_are_counted_and_left_out(tmp_path):
    status = replay(tmp_path, CLEAN + "5,a,\n6,a,NA\n7,c,junk\n8,,3\n")
    assert (status.n, status.comparisons[0].control_mean) == (4, 0.75)
    assert (status.tallies.missing_values, status.tallies.unknown_variants) == ({"m": 2}, {"c": 1, "(empty)": 1})


def test_equal_rows_without_an_id_are_different_units(tmp_path):
    assert replay(tmp_path, CLEAN + "4,bé,1\n").n == 5


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "5,a,lots\n", "row 6, column 'm': 'lots' is not a finite number"),
        (CLEAN + "5,a,inf\n", "row 6, column 'm'"),
        (CLEAN + "5,a,1e200\n", "row 6, column 'm'"),
        (
            CLEAN + '5,a,"2,5"\n',
            "row 6, column 'm': '2,5' is not a finite number; other cells have the decimal mark '.'",
        ),
        ('id,variant,m\n1,a,"1,234"\n', "row 2, column 'm': '1,234' may have a decimal mark or a thousands separator"),
        (CLEAN + "5,a,2,5\n", "row 6 has 4 cells, and the header has 3"),
        (CLEAN + "5,a\n", "row 6 has 2 cells"),
        (CLEAN + '5,a,"2\n', "a quoted cell is broken"),
        (CLEAN + "5,A,1\n", "row 6: the variant 'A' is spelled 'a'"),
        (CLEAN + "4,a,1\n", "row 6: the unit '4' has a second row; .* --assignments"),
        (CLEAN.replace(",m", ",value"), r"no column 'm'; found \['id', 'variant', 'value'\]"),
        (CLEAN.replace("id,", "id,m,"), "2 columns are named 'm'"),
        (CLEAN.replace("bé", "c"), r"no row has the variant 'bé'; found \['a', 'c'\]"),
        ("", "empty"),
        (b"PK\x03\x04", "Excel"),
        (gzip.compress(CLEAN.encode())[:-9], "cut short"),
        ("x" * 2**21, "longer than 1 MiB"),
    ],
    ids=range(17),
)
def test_what_cannot_be_read_names_the_cause_and_the_row(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        replay(tmp_path, content, unit="id")
