"""Run one function for many seeds, on this machine's cores or on a Dask cluster, and resume after a stop."""

from __future__ import annotations

import os
import pickle
import random
import signal
import threading
import time
import traceback
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import cache
from types import ModuleType
from typing import Any

import numpy as np

from ...runtime.errors import InputError, ToolError
from .store import CampaignStore, decode, encode

CONNECT_SECONDS = 10.0

# Dask runs several tasks in the threads of one process, where they would share the global random
# generators and the thread limit. Taking turns keeps a run's result a function of its seed alone.
_one_run_at_a_time = threading.RLock()


@dataclass(frozen=True)
class _Outcome:
    seed: int
    packed: bytes | None
    error: str = ""
    bad_input: bool = False


def run_campaign(
    function: Callable[[int], Any],
    seeds: Iterable[int],
    folder: str | os.PathLike[str] | None = None,
    workers: int = 1,
    scheduler: str | None = None,
    *,
    settings: dict[str, Any] | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> list[Any]:
    """Return `[function(seed) for seed in seeds]`, whatever the number of workers.

    Args:
        function: returns numbers, text, bytes and arrays, in lists or in dicts with text keys.
        folder: each run is saved here as it ends, and a later call does only the missing ones.
        workers: processes on this machine; -1 is one for each core.
        scheduler: the address of a Dask scheduler, which replaces `workers`. Results come back over the
            connection, so `folder` need not be shared.
        settings: all that the results depend on besides the seed, as JSON values. A folder that was filled
            with other settings is refused.
        progress: called with the number of runs done and their total.

    A run that raises does not stop the others. Its error is raised once they have been saved.
    """
    order = _checked_seeds(seeds)
    if not isinstance(workers, int) or (workers < 1 and workers != -1):
        raise InputError(f"workers must be at least 1, or -1 for every core, not {workers!r}")
    store = None if folder is None else CampaignStore(folder, settings or {})
    results = store.finished(order) if store else {}
    missing = [seed for seed in order if seed not in results]
    report = progress or (lambda done, total: None)
    report(len(results), len(order))
    failures = []
    if missing:
        runs = _on_dask(function, missing, scheduler) if scheduler else _on_joblib(function, missing, workers)
        with closing(runs):
            for outcome in runs:
                if outcome.packed is None:
                    failures.append(outcome)
                    continue
                if store:
                    store.save(outcome.seed, outcome.packed)
                results[outcome.seed] = decode(outcome.packed)
                report(len(results), len(order))
    if failures:
        first = min(failures, key=lambda outcome: outcome.seed)
        others = f" ({len(failures)} of {len(order)} runs failed)" if len(failures) > 1 else ""
        raise (InputError if first.bad_input else ToolError)(f"seed {first.seed}{others}: {first.error}")
    return [results[seed] for seed in order]


def _checked_seeds(seeds: Iterable[int]) -> list[int]:
    order = list(seeds)
    for seed in order:
        if not isinstance(seed, int | np.integer) or seed < 0:
            raise InputError(f"a seed must be a whole number that is not negative, not {seed!r}")
    if len(set(order)) < len(order):
        raise InputError("a campaign's seeds must all differ")
    return [int(seed) for seed in order]


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """What a run finds wherever it is placed: one BLAS thread, and the global generators seeded."""
    from threadpoolctl import threadpool_limits

    with _one_run_at_a_time, threadpool_limits(1):
        python_state, numpy_state = random.getstate(), np.random.get_state()
        random.seed(seed)
        np.random.seed(seed % 2**32)
        try:
            yield
        finally:
            random.setstate(python_state)
            np.random.set_state(numpy_state)


@contextmanager
def sent_whole(modules: Sequence[ModuleType]) -> Iterator[None]:
    """Within this, workers are sent what they need from `modules`, and so need not import them."""
    with ExitStack() as stack:
        for module in modules:
            _cloudpickle().register_pickle_by_value(module)
            stack.callback(_cloudpickle().unregister_pickle_by_value, module)
        yield


def _cloudpickle() -> Any:
    try:
        import cloudpickle
    except ImportError:  # joblib either requires it or carries it
        from joblib.externals import cloudpickle
    return cloudpickle


def _pickled(function: Callable[[int], Any]) -> bytes:
    """As bytes, a function that cannot be unpacked fails with its cause, and not its worker or scheduler."""
    try:
        return bytes(_cloudpickle().dumps(function))
    except Exception as error:
        raise InputError(
            f"the runs cannot be sent to other processes: {error}. Use one worker, or open such an object "
            "when the run starts, as in a plant's `reset`."
        ) from error


def _run(function: Callable[[int], Any] | bytes, seed: int) -> _Outcome:
    try:
        run = pickle.loads(function) if isinstance(function, bytes) else function
        with seeded(seed):
            return _Outcome(seed, encode(run(seed)))
    except (InputError, ToolError) as error:
        return _Outcome(seed, None, str(error), isinstance(error, InputError))
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        return _Outcome(seed, None, f"{type(error).__name__}: {error} ({place.filename}:{place.lineno})")


def _run_for(parent: int, function: Callable[[int], Any] | bytes, seed: int) -> _Outcome:
    """A run under joblib, whose workers would outlive a killed parent, and print a traceback on Ctrl-C."""
    if os.getpid() == parent:
        return _run(function, seed)
    _end_with_parent()
    signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        return _run(function, seed)
    finally:
        signal.signal(signal.SIGINT, signal.SIG_IGN)


@cache
def _end_with_parent() -> None:
    def watch(parent: int) -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, args=(os.getppid(),), daemon=True).start()


def _on_joblib(function: Callable[[int], Any], seeds: list[int], workers: int) -> Generator[_Outcome]:
    import joblib

    count = min(joblib.cpu_count() if workers == -1 else workers, len(seeds))
    task = _pickled(function) if count > 1 else function
    with joblib.parallel_config(backend="loky", inner_max_num_threads=1):
        # Runs are long, and a batch would hold finished ones back from the disk.
        parallel = joblib.Parallel(count, return_as="generator_unordered", batch_size=1, max_nbytes=None)
        try:
            yield from parallel(joblib.delayed(_run_for)(os.getpid(), task, seed) for seed in seeds)
        except BrokenExecutor as error:
            raise ToolError(f"a campaign worker died; run again to resume. {error}") from None


def _on_dask(function: Callable[[int], Any], seeds: list[int], scheduler: str) -> Generator[_Outcome]:
    try:
        from distributed import Client, as_completed
    except ImportError:
        raise ToolError("a scheduler's address needs Dask: pip install 'hgpmpc[dask]'") from None
    try:
        client = Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ToolError(f"no Dask scheduler answers at {scheduler}: {error}") from None
    with client:
        task = client.submit(bytes, _pickled(function))  # sent once, however many seeds there are
        futures = {client.submit(_run, task, seed, pure=False): seed for seed in seeds}
        for future in as_completed(futures, loop=client.loop):
            try:
                outcome = future.result()
            except Exception as error:  # the worker was lost, or has no hgpmpc
                outcome = _Outcome(futures[future], None, f"Dask: {type(error).__name__}: {error}")
            yield outcome
