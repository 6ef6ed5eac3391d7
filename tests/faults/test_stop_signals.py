"""SIGTERM and Ctrl-C, sent to the whole process group as a batch system or a terminal does."""

import signal

import pytest

from dist_escape.runtime.signals import deferred_interrupts
from tests.faults.helpers import (
    COMMAND,
    ENDLESS,
    FIT_FLAGS,
    assert_same_model,
    estimator,
    is_gone,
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
