"""SIGTERM and Ctrl-C, sent to the whole process group as a batch system or a terminal does."""

import signal

import numpy as np
import pytest

import dist_escape as de
from dist_escape.runtime import blocks, signals
from dist_escape.runtime.signals import deferred_interrupts
from tests.faults.helpers import (
    COMMAND,
    ENDLESS,
    FIT_FLAGS,
    assert_same_model,
    estimator,
    is_gone,
    own_cluster,
    saved_sweeps,
    undisturbed,
    wait_until,
)


@pytest.mark.slow
@pytest.mark.parametrize("cluster_flags", [[], ["--workers", 2]], ids=["threads", "workers"])
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT], ids=["SIGTERM", "Ctrl-C"])
def test_a_stop_signal_leaves_a_checkpoint_that_resumes(start, store, tmp_path, number, cluster_flags):
    checkpoint = tmp_path / "checkpoint"
    # No checkpoint is ever due, so one that appears is the signal's work.
    flags = ["--max-sweeps", ENDLESS, "--checkpoint", checkpoint, "--checkpoint-every", ENDLESS]
    job = start(*COMMAND, "fit", store, *FIT_FLAGS, *flags, *cluster_flags)
    job.wait_until(lambda: "sweep 0/" in job.log, "the sweeps have begun")
    workers = job.family()
    job.signal_group(number)
    job.finish(128 + number)

    saved = saved_sweeps(checkpoint)
    assert f"stopped at sweep {saved};" in job.log
    assert "Traceback" not in job.log
    assert job.output == ""
    wait_until(lambda: all(map(is_gone, workers)), "the workers are gone")
    assert_same_model(estimator(saved + 3, checkpoint=checkpoint).fit(store), undisturbed(store, saved + 3))


@pytest.fixture
def usual_handlers():
    """Ctrl-C may be ignored where the tests run, and a SIGTERM that slips through must not end them."""

    def too_early(*_):
        pytest.fail("the signal was not held back")

    before = {number: signal.signal(number, too_early) for number in (signal.SIGINT, signal.SIGTERM)}
    yield
    for number, handler in before.items():
        assert signal.signal(number, handler) in (too_early, signal.SIG_IGN)


@pytest.mark.usefixtures("usual_handlers")
@pytest.mark.parametrize(
    ("numbers", "stop"),
    [
        ([signal.SIGTERM, signal.SIGTERM], SystemExit),
        ([signal.SIGINT, signal.SIGTERM], KeyboardInterrupt),
        ([signal.SIGTERM, signal.SIGINT], SystemExit),
    ],
)
def test_a_request_that_arrives_twice_still_gets_its_checkpoint(store, tmp_path, numbers, stop):
    def send(step):
        if step.sweep == 3:
            for number in pending:
                signal.raise_signal(number)

    pending = iter(numbers)
    with pytest.raises(stop):
        estimator(20, checkpoint=tmp_path / "checkpoint").fit(store, callback=send)
    assert saved_sweeps(tmp_path / "checkpoint") == 3


@pytest.mark.usefixtures("usual_handlers")
def test_a_second_ctrl_c_does_not_wait():
    reached = []
    with pytest.raises(KeyboardInterrupt), deferred_interrupts():
        for press in (1, 2):
            signal.raise_signal(signal.SIGINT)
            reached.append(press)
    assert reached == [1]


@pytest.mark.usefixtures("usual_handlers")
def test_an_ignored_signal_stays_ignored():
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    with deferred_interrupts() as interrupt:
        signal.raise_signal(signal.SIGINT)
        # Cleared, so that a failure here is no Ctrl-C for pytest.
        noticed, interrupt.number = interrupt.requested, None
    assert not noticed


@pytest.mark.slow
@pytest.mark.usefixtures("usual_handlers")
@pytest.mark.parametrize("kind", ["factorization", "regression"])
def test_a_stop_signal_ends_a_fit_that_has_lost_its_workers(store, tmp_path, monkeypatch, caplog, kind):
    def lose_the_workers_and_signal():
        client.cluster.scale(0)
        wait_until(lambda: not client.nthreads(), "the workers are gone")
        signal.raise_signal(signal.SIGTERM)

    # Just before the fit hands over its next tasks.
    run_on_cluster, X = blocks._run_on_cluster, np.random.default_rng(0).normal(size=(40, 5))

    def run_without_workers(*arguments):
        if (tmp_path / "zarr.json").exists() and signal.getsignal(signal.SIGTERM) is not usual:
            lose_the_workers_and_signal()
        return run_on_cluster(*arguments)

    usual = signal.getsignal(signal.SIGTERM)
    monkeypatch.setattr(blocks, "_run_on_cluster", run_without_workers)
    monkeypatch.setattr(signals, "_SECONDS_WITHOUT_WORKERS", 1)
    with own_cluster(1) as client, pytest.raises(SystemExit) as stop:
        if kind == "regression":
            de.mcp_surface(X, X[:, 0], checkpoint=tmp_path)
        else:
            estimator(20, checkpoint=tmp_path, checkpoint_every=2).fit(store)
    assert stop.value.code == 143 and "stopped without any worker" in caplog.text
    if kind == "factorization":
        assert saved_sweeps(tmp_path) == 2
        assert_same_model(estimator(4, checkpoint=tmp_path).fit(store), undisturbed(store, 4))


@pytest.mark.usefixtures("usual_handlers", "cluster")
def test_a_long_sweep_on_live_workers_is_waited_for(monkeypatch):
    answers, has_workers = [], signals._has_workers
    monkeypatch.setattr(signals, "_POLL_SECONDS", 0.01)
    monkeypatch.setattr(
        signals, "_has_workers", lambda client: answers.append(has_workers(client)) or answers[-1]
    )
    with pytest.raises(SystemExit), deferred_interrupts():
        signal.raise_signal(signal.SIGTERM)
        wait_until(lambda: len(answers) > 3, "it has asked for the workers")
    assert all(answers)
