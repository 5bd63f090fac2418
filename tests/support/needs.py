import os

import pytest


def lacking(reason):
    (pytest.fail if os.environ.get("TESTS_MAY_NOT_SKIP") else pytest.skip)(reason)
