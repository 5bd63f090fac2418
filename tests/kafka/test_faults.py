import pytest

from harness.faults import FAULTS, LEADER_FAULTS, run_faults, schedule


def test_every_kind_of_fault_leaves_the_results_exact(java, tmp_path):
    problems, _ = run_faults(tmp_path, 1, schedule(1, len(FAULTS)))
    assert problems == []


def test_a_killed_and_a_frozen_leader_leave_the_results_exact(java, tmp_path):
    problems, _ = run_faults(tmp_path, 1, LEADER_FAULTS, brokers=3)
    assert problems == []


# One pause is enough without fencing. It spoils the state, so after a second one the takeover may never come.
@pytest.mark.parametrize(
    ("guard", "faults"), [("fencing", ["pause_before_commit"]), ("skipping", ["repeat_fetch"] * 6)]
)
def test_the_run_fails_when_a_guard_is_taken_out(java, tmp_path, guard, faults):
    problems, _ = run_faults(tmp_path, 1, faults, take_out=guard)
    assert any(" gave " in problem or " stopped 2 times" in problem for problem in problems), problems
