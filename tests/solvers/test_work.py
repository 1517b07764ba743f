"""Threads, signs of life and interrupts."""

import sys
import threading
import types

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from synthetic import sample
from threadpoolctl import threadpool_info, threadpool_limits

import funcreg as fr
from funcreg._work import HEARTBEAT, in_threads, one_thread

pytestmark = pytest.mark.filterwarnings("ignore::funcreg.FuncregWarning")
PARTS = [slice(start, start + 1) for start in range(40)]


def blas_threads():
    return [each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"]


@pytest.fixture
def two_threads():
    with threadpool_limits(2, "blas"):
        if min(blas_threads(), default=1) < 2:
            pytest.skip("BLAS cannot be given two threads here")
        yield


def test_chunks_use_the_threads_that_the_caller_allows_and_keep_their_order(two_threads):
    def run():
        with one_thread():
            found = list(in_threads(lambda part: (part.start, threading.get_ident()), PARTS))
        assert [start for start, _ in found] == list(range(40))
        return {thread for _, thread in found}

    assert threading.get_ident() not in run()
    with threadpool_limits(1):
        assert run() == {threading.get_ident()}


def test_the_fit_does_not_depend_on_the_threads(two_threads, monkeypatch):
    monkeypatch.setattr("funcreg.design.design._CHUNK_FLOATS", 2**7)
    model = fr.fosr("y ~ f(x)**2", sample(60))
    several = model.fit().params
    with threadpool_limits(1):
        assert_array_equal(model.fit().params, several)


@pytest.mark.parametrize("formula", ["y ~ f(x)", "y ~ hist(x)"])
def test_an_interrupt_stops_a_fit_and_leaves_the_threads_as_they_were(formula, two_threads):
    model, before, seen = fr.fosr(formula, sample(gaps=0.1)), blas_threads(), []

    def interrupt():
        seen.append(blas_threads())
        if len(seen) == 10:
            raise KeyboardInterrupt

    token = HEARTBEAT.set(interrupt)
    try:
        with pytest.raises(KeyboardInterrupt):
            model.fit(progress=False)
    finally:
        HEARTBEAT.reset(token)
    assert np.max(seen[-1]) == 1 and blas_threads() == before
    assert model.fit().converged


def test_long_work_shows_progress_in_a_notebook_but_not_in_a_log(monkeypatch, capsys):
    model = fr.fosr("y ~ f(x)", sample())
    monkeypatch.setattr("funcreg.fitting.progress._PATIENCE_SECONDS", -1.0)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    model.fit()
    assert not capsys.readouterr().err
    monkeypatch.setitem(sys.modules, "ipykernel", types.ModuleType("ipykernel"))
    model.fit()
    assert "Fitting" in capsys.readouterr().err
    model.fit(progress=False)
    assert not capsys.readouterr().err
