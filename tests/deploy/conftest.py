import shutil
from pathlib import Path

import pytest

from tests.support.needs import lacking


@pytest.fixture(scope="session")
def deploy():
    return Path(__file__).parents[2] / "deploy"


@pytest.fixture(scope="session")
def programs():
    for program in ("prometheus", "promtool", "prometheus-alertmanager", "amtool"):
        if not shutil.which(program):
            lacking(f"these tests need {program}, from Debian's prometheus and prometheus-alertmanager")
