"""Runs one function for many participants, here or on a Dask cluster. One failure stops no other."""

import contextlib
import multiprocessing
import os
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from functools import partial
from typing import Any, NamedTuple, TypeVar

from rigctl.errors import Failure, Refusal
from rigctl_analysis.errors import AnalysisError

_T = TypeVar("_T")
_Tasks = Mapping[str, Callable[[], Any]]
_Outcomes = Iterator[tuple[str, Any]]  # each task's result or `Trouble`, in the order in which they finish
Workers = Callable[[_Tasks], _Outcomes]
_CONNECT_TIMEOUT = 10.0
_MOST_JOBS = 61  # Windows refuses a larger pool
_DIED = "The process that analysed it died, perhaps for lack of memory. Try fewer --jobs."


class Trouble(NamedTuple):
    why: str


def attempt(task: Callable[[], _T]) -> _T | Trouble:
    try:
        return task()
    except (Refusal, AnalysisError) as error:
        return Trouble(str(error))
    except Exception as error:
        return Trouble(f"It failed with {error!r}.")


@contextlib.contextmanager
def open_workers(jobs: int | None, scheduler: str | None) -> Iterator[Workers]:
    if scheduler is None:
        yield partial(_run_here, jobs or os.cpu_count() or 1)
        return
    try:
        import distributed
    except ImportError:
        raise Refusal(
            '--scheduler needs Dask. Install it with pip install ".[cluster]" in the source folder.'
        ) from None
    try:
        client = distributed.Client(scheduler, timeout=_CONNECT_TIMEOUT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise Refusal(
            f"--scheduler: no Dask scheduler answers at {scheduler} ({error}). Start one, or omit the option."
        ) from None
    with client:
        yield partial(_run_on_cluster, client)


def _run_here(jobs: int, tasks: _Tasks) -> _Outcomes:
    if jobs == 1:
        yield from ((name, attempt(task)) for name, task in tasks.items())
        return
    left = dict(tasks)
    for name, result in _until_one_dies(tasks, jobs):
        del left[name]
        yield name, result
    # A pool goes down with any one of its processes. Alone, each task shows whether it was the cause.
    for name, task in left.items():
        yield name, dict(_until_one_dies({name: task}, 1)).get(name, Trouble(_DIED))


def _until_one_dies(tasks: _Tasks, jobs: int) -> _Outcomes:
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):  # the participants fill the cores already
        os.environ.setdefault(name, "1")
    pool = ProcessPoolExecutor(
        max(min(jobs, len(tasks), _MOST_JOBS), 1), multiprocessing.get_context("spawn")
    )
    try:
        with contextlib.suppress(BrokenProcessPool):
            futures = {pool.submit(attempt, task): name for name, task in tasks.items()}
            for future in as_completed(futures):
                yield futures[future], future.result()
    finally:
        pool.shutdown(cancel_futures=True)


def _run_on_cluster(client: Any, tasks: _Tasks) -> _Outcomes:
    """The scheduler gives the task of a worker that dies to another."""
    import distributed

    futures = {client.submit(attempt, task, pure=False): name for name, task in tasks.items()}
    for future in distributed.as_completed(futures, loop=client.loop):
        try:
            yield futures[future], future.result()
        except distributed.KilledWorker:
            yield futures[future], Trouble("Every worker that analysed it died, perhaps for lack of memory.")
        except Exception as error:  # `attempt` lets none of the task's own through
            raise Failure(
                f"The cluster failed: {error!r}. Check that every worker has this version of rigctl, "
                "and run the command again: finished participants are kept."
            ) from None
