"""Ctrl-C ends a fit, and `cores` bounds it."""

import signal
import threading

import numpy as np
import pymc as pm
import pytest

import pymc_slm as slm
from pymc_slm.inference.nuts.interruption import check_finished
from pymc_slm.results import build_result
from tests.fitting.regressions import simulate


@pytest.fixture(scope="module")
def model():
    with pm.Model() as model:
        pm.Normal("x")
    return model


def test_ctrl_c_in_nutpie_stops_all_fits(model, monkeypatch):
    from nutpie.sample import _BackgroundSampler

    wait, runs = _BackgroundSampler.wait, []

    def wait_for_ctrl_c(sampler, **options):
        runs.append(threading.Timer(0.1, signal.raise_signal, [signal.SIGINT]))
        runs[-1].start()
        return wait(sampler, **options)

    monkeypatch.setattr(_BackgroundSampler, "wait", wait_for_ctrl_c)
    with pytest.raises(KeyboardInterrupt):
        slm.fit_many(
            {"a": model, "b": model}, method="nuts", draws=300_000, cores=1, progressbar=False
        )
    assert len(runs) == 1


def test_ctrl_c_in_pymc_s_own_sampler(model):
    def callback(trace, draw):
        if draw.draw_idx == 30:
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        slm.fit(model, "nuts", tune=10, cores=1, callback=callback, progressbar=False)


def test_padded_or_short_chains_are_never_returned_in_silence():
    draws = np.zeros((2, 10))
    run = build_result({"x": draws, "undefined": draws * np.nan}, dims={}, coords={})
    check_finished(run, 2, 10, has_callback=False)
    with pytest.warns(UserWarning, match="10 of 20 draws"):
        check_finished(run, 2, 20, has_callback=True)
    run["posterior"]["x"].values[1, 5:] = np.nan
    for wanted in (10, 20):
        with pytest.raises(KeyboardInterrupt):
            check_finished(run, 2, wanted, has_callback=False)


def test_one_core_starts_no_thread(monkeypatch):
    data, W, _ = simulate(n=6000)
    data.loc[200:, "y"] = np.nan
    model, started = slm.build_model("y ~ a", data, W, "sem", priors={"sigma": 1.0}), []
    start = threading.Thread.start
    monkeypatch.setattr(threading.Thread, "start", lambda t: (started.append(t), start(t)))
    slm.fit(model, cores=1, draws=5, progressbar=False)
    assert not started
    slm.fit(model, draws=5, progressbar=False)
    assert started
