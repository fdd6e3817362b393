"""`fit_many`: named models, fitted in turn or by an executor."""

import threading
import traceback
import warnings
from collections.abc import Hashable, Iterator, Mapping
from concurrent.futures import Executor, Future
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Any, NamedTuple

import cloudpickle
import numpy as np
import pymc as pm
import xarray as xr

from pymc_slm.common import warn
from pymc_slm.fitting.fit import fit

if TYPE_CHECKING:
    from distributed import Client


class Results(dict):
    """Results by name. `failed` maps the name of each model that has none to its exception."""

    failed: dict[Hashable, Exception]


class _Outcome(NamedTuple):
    result: xr.DataTree | Exception
    warned: list[tuple[str, type[Warning]]]


def fit_many(
    models: Mapping[Any, pm.Model],
    executor: "Executor | Client | None" = None,
    **fit_arguments: Any,
) -> Results:
    """Fit each model as `fit(model, **fit_arguments)` would, wherever the executor runs it.

    Parameters
    ----------
    models : {name: pm.Model}
    executor : concurrent.futures.Executor or distributed.Client, optional
        It is left open. Without one, the models are fitted one after another.
    **fit_arguments
        For `fit`. Every model gets the same `random_seed`, so a result depends on neither the
        executor nor the other models.

    Returns
    -------
    A dict of results in the order of `models`. Warnings are raised here with the model's name. A
    model that fails is named in a warning and in the dict's `.failed`; if all do, that is an error.

    Examples
    --------
    >>> kinds = {kind: slm.build_model("log(CMEDV) ~ RM", data, W, kind) for kind in ["slm", "sem"]}
    >>> slm.compare(slm.fit_many(kinds, random_seed=1))
    """
    _check(models)
    arguments = {"progressbar": executor is None} | fit_arguments
    if isinstance(
        seed := arguments.get("random_seed"), np.random.Generator | np.random.RandomState
    ):
        arguments["random_seed"] = int.from_bytes(seed.bytes(8))
    if executor is None:
        outcomes = {name: _attempt(model, arguments) for name, model in models.items()}
    else:
        outcomes = _distribute(models, _as_executor(executor), arguments)

    results = Results()
    results.failed = {}
    for name, (result, warned) in outcomes.items():
        for message, category in dict.fromkeys(warned):
            warnings.warn(f"Model {name!r}: {message}", category, stacklevel=2)
        if isinstance(result, Exception):
            results.failed[name] = result
        else:
            results[name] = result
    if results.failed and not results:
        name, first = next(iter(results.failed.items()))
        first.add_note(f"This is from model {name!r}. Every model failed: {list(models)}.")
        raise first
    for name, error in results.failed.items():
        warn(
            f"Model {name!r} failed and is not among the results (see their .failed): "
            f"{type(error).__name__}: {error}"
        )
    return results


def _check(models: object) -> None:
    if not isinstance(models, Mapping):
        raise TypeError('Pass a dict of named models, such as {"lag": lag, "error": error}.')
    for name, model in models.items():
        if not isinstance(model, pm.Model):
            raise TypeError(f"Model {name!r} is a {type(model).__name__}, not a pm.Model.")


def _as_executor(executor: "Executor | Client") -> Executor:
    if hasattr(executor, "get_executor"):
        return executor.get_executor(pure=False)  # or Dask would reuse earlier results
    if isinstance(executor, type) or not hasattr(executor, "submit"):
        raise TypeError(
            "executor must be a concurrent.futures executor, such as ProcessPoolExecutor(4), or a "
            f"Dask Client, not {executor!r}."
        )
    return executor


def _distribute(
    models: Mapping[Any, pm.Model], executor: Executor, arguments: dict[str, Any]
) -> dict[Hashable, _Outcome]:
    futures: dict[Hashable, Future] = {}
    outcomes = {}
    try:
        for name, model in models.items():
            try:
                futures[name] = executor.submit(_work, cloudpickle.dumps((model, arguments)))
            except Exception as error:
                outcomes[name] = _Outcome(error, [])
        for name, future in futures.items():
            try:
                outcomes[name] = cloudpickle.loads(future.result())
            except Exception as error:  # such as a worker that died
                outcomes[name] = _Outcome(error, [])
    finally:
        for future in futures.values():  # after an interrupt, queued fits should not start
            future.cancel()
    return {name: outcomes[name] for name in models}


def _work(job: bytes) -> bytes:
    outcome = _attempt(*cloudpickle.loads(job))
    if isinstance(error := outcome.result, Exception):
        text = "".join(traceback.format_exception(error))
        try:
            error = cloudpickle.loads(cloudpickle.dumps(error))
        except Exception:
            error = RuntimeError(f"{type(error).__name__}: {error}")
        error.add_note(f"On the worker:\n{text}")
        outcome = outcome._replace(result=error)
    return cloudpickle.dumps(outcome)


def _attempt(model: pm.Model, arguments: dict[str, Any]) -> _Outcome:
    with _own_warnings() as warned:
        try:
            return _Outcome(fit(model, **arguments), warned)
        except Exception as error:
            return _Outcome(error, warned)


_lock = threading.Lock()
_recorders: dict[int, list[tuple[str, type[Warning]]]] = {}
_hook = ExitStack()


@contextmanager
def _own_warnings() -> Iterator[list[tuple[str, type[Warning]]]]:
    """Record this thread's warnings. `catch_warnings` is global, so the threads share one."""
    thread = threading.get_ident()
    with _lock:
        if not _recorders:
            _hook.enter_context(warnings.catch_warnings())
            _route_warnings()
        _recorders[thread] = []
    try:
        yield _recorders[thread]
    finally:
        with _lock:
            del _recorders[thread]
            if not _recorders:
                _hook.close()


def _route_warnings() -> None:
    show = warnings.showwarning

    def route(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
        if (recorder := _recorders.get(threading.get_ident())) is None:
            show(message, category, *place, **more)
        else:
            recorder.append((str(message), category))

    warnings.showwarning = route
    # Python would otherwise show a repeated warning for the first model only.
    warnings.simplefilter("always", UserWarning)
