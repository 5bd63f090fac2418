import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from halfwidth.runtime.local.kafka import LocalKafka, missing_tools
from halfwidth.runtime.local.processes import free_port
from harness.deployment import Deployment
from tests.support.hosted import hosted_kafka
from tests.support.needs import lacking

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=60, suppress_health_check=list(HealthCheck)
)
settings.register_profile("quick", settings.get_profile("seeded"), max_examples=8)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "seeded"))

# `make check` leaves these out, with those that need Kafka. They start many processes, or simulate long traffic.
SLOW = tuple("""
    cli/ kafka/ upgrade/ test_examples test_docs.py::test_offline_commands
    offline/test_calendar offline/test_evaluator offline/test_event_replay offline/test_metric_kinds offline/test_plan
    offline/test_real offline/test_rehearsal offline/test_simul offline/test_word offline/test_units
    pages/test_browser pages/test_conclusion runtime/test_rounds.py::test_crashes
    stages/test_blindness.py::test_no_status stages/test_bounds stages/test_compiled.py::test_the_paths_agree
    stages/test_data_checks stages/test_no_poison stages/test_order.py::test_partitions
    stages/test_recount.py::test_any_sequence stages/test_wiring.py::test_a_launch
    stats/test_guardrails stats/test_proof stats/test_realistic stats/test_sequential.py::test_a_look
""".split())  # noqa: SIM905  # fmt: skip
# The files of the first broker's lane, by which the lanes take about equally long.
FIRST_BROKER = tuple(
    f"kafka/test_{name}" for name in ("audit", "doctor", "end_to_end", "hosts", "log", "losses", "order", "time")
)
# These meet the product's own timers on a real clock, so they keep their priority, as the tests with a broker do.
REAL_CLOCK = "pages/test_browser", "runtime/test_quota", "runtime/test_task.py"

for _name in [name for name in os.environ if name.startswith("HALFWIDTH_")]:
    del os.environ[_name]


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The tests with a broker mostly wait, so `make test` runs them in three lanes, and the others in two more."""
    for item in items:
        path = item.nodeid.removeprefix("tests/")
        item.add_marker(pytest.mark.xdist_group(_lane(path, item.fixturenames)))
        if "java" in item.fixturenames or path.startswith(SLOW):
            item.add_marker(pytest.mark.slow)


def _lane(path, fixtures):
    """A lane's tests share its broker."""
    if "java" not in fixtures and not path.startswith(REAL_CLOCK):
        return "stages" if path.startswith(("stages/", "stats/", "upgrade/")) else "commands"
    if not {"kafka", "secure"} & set(fixtures):
        return "own-brokers"
    return "first-broker" if "secure" in fixtures or path.startswith(FIRST_BROKER) else "second-broker"


@pytest.fixture(autouse=True)
def _yield_to_brokers(request):
    lane = request.node.get_closest_marker("xdist_group").args[0]
    if "PYTEST_XDIST_WORKER" in os.environ and lane in ("stages", "commands"):
        os.nice(19)


@pytest.fixture(scope="session")
def shared():
    folder = Path(__file__).parents[2] / "shared"
    if not (folder / "data").is_dir():
        pytest.skip("the public data sets and reference tables are not in ../shared")
    return folder


@pytest.fixture(scope="session")
def java():
    if missing := missing_tools():
        lacking(f"Kafka tests need {missing}")


@pytest.fixture(scope="session")
def kafka(java, tmp_path_factory):
    with LocalKafka(free_port(), tmp_path_factory.mktemp("kafka")) as broker:
        yield broker


@pytest.fixture(scope="session")
def secure(java, tmp_path_factory):
    with hosted_kafka(tmp_path_factory.mktemp("secure")) as hosted:
        yield hosted


@pytest.fixture
def deployment(kafka, tmp_path):
    with Deployment(kafka.address, tmp_path) as deployed:
        yield deployed


@pytest.fixture
def hosted(secure, tmp_path):
    with Deployment(secure[0].address, tmp_path) as deployed:
        yield deployed
