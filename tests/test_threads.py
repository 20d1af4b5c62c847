"""A fit keeps BLAS to one thread but for its large products, and leaves the user's setting as it found it."""

import os
import subprocess
import sys

import pytest
from helpers import clouds
from threadpoolctl import threadpool_info, threadpool_limits

import tailmargin as tm
from tailmargin.auto import fit
from tailmargin.threads import one_thread, threads_for, threads_for_factorising


def threads():
    """The counts of NumPy's and SciPy's BLAS. Other tests load those of CVXPY's solvers, which have no threads."""
    pools = [each for each in threadpool_info() if each["user_api"] == "blas"]
    return {each["num_threads"] for each in pools if each.get("threading_layer") != "disabled"}


@pytest.mark.parametrize("allowed", [1, 2])
def test_only_large_work_gets_the_threads_that_the_user_allows(allowed):
    with threadpool_limits(allowed, "blas"):
        with one_thread():
            with threads_for(1e6):
                assert threads() == {1}
            with threads_for(1e11):
                assert threads() == {allowed}
            assert threads() == {1}
        with threads_for(1e11):
            assert threads() == {allowed}
        assert threads() == {allowed}


@pytest.mark.parametrize(("size", "expected"), [(2500, 1), (10_000, 2)])
def test_a_factorisation_gets_threads_only_if_each_of_its_panels_is_large_work(size, expected):
    with threadpool_limits(2, "blas"), one_thread(), threads_for_factorising(size):
        assert threads() == {expected}


def test_a_fit_that_fails_gives_the_threads_back(monkeypatch):
    def fail(*_):
        raise RuntimeError(f"on {threads()}")

    monkeypatch.setattr(fit, "blend_with_trees", fail)
    with threadpool_limits(2, "blas"):
        with pytest.raises(RuntimeError, match=r"on \{1\}"):
            tm.TailMarginClassifier().fit(*clouds([20, 10], 0, 3))
        assert threads() == {2}


def test_limits_that_overlap_in_two_threads_leave_none_behind():
    code = """
import threading
from threadpoolctl import threadpool_info
from tailmargin.threads import one_thread

entered, may_leave = threading.Event(), threading.Event()

def other():
    with one_thread():
        entered.set()
        may_leave.wait(30)

before, thread = threadpool_info(), threading.Thread(target=other)
with one_thread():
    thread.start()
    entered.wait(30)
may_leave.set()
thread.join()
assert threadpool_info() == before
"""
    # A limit around the test would make threadpoolctl ignore the other thread, so the environment sets the count.
    subprocess.run([sys.executable, "-c", code], env=os.environ | {"OPENBLAS_NUM_THREADS": "2"}, check=True)


def test_a_blas_built_without_threads_does_not_hold_the_others_to_one():
    code = """
import scs  # CVXPY's solver, whose wheel for Linux brings such a library
from threadpoolctl import threadpool_info, threadpool_limits
from tailmargin.threads import one_thread, threads_for

with threadpool_limits(2, "blas"):
    before = threadpool_info()
    with one_thread(), threads_for(1e11):
        assert threadpool_info() == before
"""
    # The libraries are looked for once in a process, so this one has to load before any fit.
    subprocess.run([sys.executable, "-c", code], check=True)
