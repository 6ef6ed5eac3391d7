"""The scheduler remembers how each block was made, so an unchecked fit would grow it by every sweep."""

import gc

import dask
import pytest

from dist_escape.factorization.engine import checkpoint
from tests.faults.helpers import assert_same_model, estimator, undisturbed, wait_until

pytestmark = pytest.mark.slow


def tasks(client):
    return set(client.run_on_scheduler(lambda dask_scheduler: list(map(str, dask_scheduler.tasks))))


@pytest.mark.parametrize("every", [5, 10_000, None], ids=["checkpoint", "rare checkpoint", "no checkpoint"])
def test_the_task_count_stays_bounded(cluster, store, tmp_path, monkeypatch, every):
    period, sweeps = 12, 25
    monkeypatch.setattr(checkpoint, "STEPS_BETWEEN_CUTS", 10_000 if every == 5 else period)
    settings = {"checkpoint": tmp_path / "checkpoint", "checkpoint_every": every} if every else {}
    counts, before = [], tasks(cluster)
    (scratch := tmp_path / "scratch").mkdir()
    with dask.config.set(temporary_directory=str(scratch)):
        model = estimator(sweeps, **settings).fit(
            store, callback=lambda _: counts.append(len(tasks(cluster) - before))
        )

    third = len(counts) // 3
    assert third > period
    # Growth without end would make this ratio 3.
    assert max(counts) < 1.5 * max(counts[:third])
    assert_same_model(model, undisturbed(store, sweeps))
    assert not list(scratch.iterdir())
    gc.collect()
    wait_until(lambda: tasks(cluster) <= before, "the scheduler has forgotten the fit")
