"""The executors that a job file can ask for."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection

from instnb.errors import InputError

MAX_WORKERS = 256
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


@contextmanager
def local_workers(count: int) -> Iterator[Executor]:
    """`count` single-threaded processes, none of which outlives this one."""
    saved = {name: os.environ[name] for name in _THREAD_VARIABLES if name in os.environ}
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, "1"))
    # A forked OpenMP runtime can deadlock, so the workers start afresh.
    context = multiprocessing.get_context("spawn")
    listener, lifeline = context.Pipe(duplex=False)
    pool = ProcessPoolExecutor(count, context, _start_worker, (listener,))
    try:
        with _deaf_to_ctrl_c():
            # The pool starts a process for each task that finds none idle.
            for _ in range(count):
                pool.submit(int)
        yield pool
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        lifeline.close()
        listener.close()
        for name in _THREAD_VARIABLES:
            del os.environ[name]
        os.environ.update(saved)


@contextmanager
def dask_workers(address: str) -> Iterator[Executor]:
    """The workers of a running Dask scheduler, which is left running."""
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError("Dask is not installed; install instnb with the extra [dask]") from error
    try:
        client = Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"no Dask scheduler answers at {address} ({error}); start it, or correct the address"
        ) from error
    with client:
        yield client.get_executor(pure=False)


@contextmanager
def _deaf_to_ctrl_c() -> Iterator[None]:
    """Processes started in this block inherit it, and so print no traceback while they load."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)


def _start_worker(listener: Connection) -> None:
    # Unlike SIG_IGN, an idle handler lets Ctrl-C reach the programs that a calculator starts.
    signal.signal(signal.SIGINT, lambda *_: None)

    def leave_with_parent() -> None:
        with suppress(EOFError, OSError):
            listener.recv()
        os._exit(0)

    threading.Thread(target=leave_with_parent, daemon=True).start()
