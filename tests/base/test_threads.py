"""BLAS is held to one thread while anyone works, and left as it was found."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest
import scipy.linalg  # noqa: F401
import threadpoolctl

from xspectral._base.threads import serial_blas


def threads():
    blas = threadpoolctl.ThreadpoolController().select(user_api="blas")
    return {library["num_threads"] for library in blas.info()}


def threads_under(limit):
    with limit():
        return threads()


@pytest.fixture
def callers():
    """Two threads that stay alive, and BLAS on several of its own."""
    if (before := threads()) in ({1}, set()):
        pytest.skip("BLAS has one thread anyway")
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        yield first, second
    assert threads() == before


def test_one_thread_leaves_the_limit_free_for_the_next(callers):
    first, second = callers
    assert first.submit(threads_under, serial_blas).result() == {1}
    assert second.submit(threads_under, serial_blas).result() == {1}
    assert threads_under(lambda: threadpoolctl.threadpool_limits(1, "blas")) == {1}


@pytest.mark.parametrize("leaving", [0, 1])
def test_the_limit_holds_until_the_last_has_left(callers, leaving):
    before, stacks = threads(), [ExitStack(), ExitStack()]
    for caller, stack in zip(callers, stacks, strict=True):
        caller.submit(stack.enter_context, serial_blas()).result()
    callers[leaving].submit(stacks[leaving].close).result()
    assert callers[1 - leaving].submit(threads).result() == {1}
    callers[1 - leaving].submit(stacks[1 - leaving].close).result()
    assert [caller.submit(threads).result() for caller in callers] == [before, before]
