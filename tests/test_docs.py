"""The examples in the README and the manual are run, and their links are followed."""

import doctest
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from halfwidth.model.definition_files import load_experiments
from halfwidth.model.sources import load_sources
from halfwidth.runtime.http.request_file import load_request
from harness import manual
from harness.commands import is_shown, run
from harness.events import Bench

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """It holds the files that the examples name."""
    monkeypatch.chdir(tmp_path)
    Path("checkout.yaml").write_text(blocks(PAGES[0], "yaml")[0])
    shutil.copy(ROOT / "examples/ramp.yaml", ".")
    random, names = np.random.default_rng(1), ["control", "one_click"]
    rows = [(unit, names[unit % 2], int(random.random() < 0.1)) for unit in range(3000)]
    Path("units.csv").write_text("user,group,purchase\n" + "".join("{},{},{}\n".format(*row) for row in rows))
    Path("exposures.csv").write_text("user,group,seen_at\n" + "".join(f"{u},{v},2026-03-01\n" for u, v, _ in rows))
    Path("orders.csv").write_text("user,timestamp\n" + "".join(f"{u},2026-03-01 09:00\n" for u, _, y in rows if y))


def test_definitions_and_events_are_valid(folder, monkeypatch):
    monkeypatch.setenv("FLAGS_TOKEN", "a secret")
    found = [text for page in PAGES for text in blocks(page, "yaml")]
    assert found
    for text in found:
        (path := Path("example.yaml")).write_text(text)
        assert {"sources": load_sources, "method": load_request}.get(text.partition(":")[0], load_experiments)(path)
    assignment, outcome = blocks(ROOT / "docs/inputs.md", "json")[0].encode().splitlines()
    bench = Bench()
    bench.assign(assignment)
    bench.observe(outcome)
    assert bench.rejected == []


def test_offline_commands_run_and_print_what_is_shown(folder):
    sessions = [text for page in PAGES if page.stem not in ("tutorial", "correct") for text in blocks(page, "console")]
    steps = [step for text in sessions for step in text.replace("\\\n", "").split("$ halfwidth ")[1:]]
    assert steps
    for command, _, shown in (step.partition("\n") for step in steps):
        done = run(*shlex.split(command))
        assert done.returncode == 0, (command, done.stderr)
        assert is_shown(shown, done.stdout), done.stdout


def test_the_python_examples_give_what_is_shown(folder):
    (text,) = ("\n".join(blocks(page, "pycon")) for page in PAGES if blocks(page, "pycon"))
    result = doctest.DocTestRunner().run(doctest.DocTestParser().get_doctest(text, {}, "commands.md", None, 0))
    assert result.attempted > result.failed == 0


def test_the_manuals_producer_enrols_a_unit(folder, deployment):
    deployment.worker().ready()
    deployment.run_json("apply", "checkout.yaml")
    code = blocks(ROOT / "docs/connect.md", "python")[0].replace('"halfwidth.', f'"{deployment.prefix}.')
    subprocess.run([sys.executable, "-c", code], check=True, env=os.environ | {"HALFWIDTH_BROKER": deployment.broker})
    variants = [
        {"name": name, "n": 0, "enrolled": n, "planned_share": 0.5, "retired": False}
        for name, n in (("control", 0), ("one_click", 1))
    ]
    assert deployment.wait_for("status", variants=variants)[0]["experiment_id"] == "checkout"


def test_the_reference_tables_are_those_of_the_code():
    for page in PAGES:
        assert manual.current(page) == page.read_text(), "run `make docs`"
        assert manual.UNWRITTEN not in page.read_text()
    found = [name for page in PAGES for name in re.findall(r"<!-- table: (.*) -->\n\n.*\n.*\n\|", page.read_text())]
    assert sorted(found) == sorted(manual.TABLES)


def test_every_row_of_a_table_is_as_wide_as_its_header():
    for table in (each for page in PAGES for each in re.findall(r"^(?:\|.*\n)+", page.read_text(), re.MULTILINE)):
        assert len({len(manual.cells_of(row)) for row in table.splitlines()}) == 1, table


def test_every_flag_and_page_that_is_named_exists():
    commands = manual.halfwidth.commands.values()
    flags = {flag for command in commands for each in command.params for flag in each.opts} | {"--help"}
    for page in (each for each in PAGES if each.stem != "evidence"):  # whose flags are the benchmarks'
        assert set(re.findall(r"`(--[a-z-]+)", page.read_text())) <= flags, page.name
    sources = (path for folder in ("stream", "tests", "benchmarks") for path in (ROOT / folder).rglob("*.py"))
    named = {name for path in sources for name in re.findall(r"docs/([\w-]+\.md)", path.read_text())}
    assert named <= {page.name for page in PAGES}


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CONTRIBUTING.md"], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / (target or page.name)
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
