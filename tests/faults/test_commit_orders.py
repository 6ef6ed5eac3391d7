"""Writers that take turns at every file operation, in seeded orders, and may die at any. See also test_two_writers."""

import itertools
import random
import threading
from functools import partial
from types import SimpleNamespace

import pytest

from dist_escape.errors import WriteConflict
from dist_escape.storage import generations
from dist_escape.storage.archive import find_archive, staged
from dist_escape.storage.location import Location
from dist_escape.storage.manifest import read_manifest
from dist_escape.tables import atomic

SEEDS = range(20)


class Death(BaseException):
    pass


class Actor(threading.Thread):
    """Does one file operation for each `step`. Once dead, it touches no file again."""

    def __init__(self, work):
        super().__init__(daemon=True)
        self._work, self._go, self._paused = work, threading.Semaphore(0), threading.Semaphore(0)
        self.said, self.is_dead, self.next_file = None, False, ""
        self.start()
        self._paused.acquire()

    def run(self):
        try:
            self._work()
            self.said = "saved"
        except BaseException as error:
            self.said = {Death: "killed", WriteConflict: "lost"}.get(type(error), repr(error))
        self._paused.release()

    def pause(self):
        if not self.is_dead:
            self._paused.release()
            self._go.acquire()
        if self.is_dead:
            raise Death

    def step(self):
        self._go.release()
        self._paused.acquire()

    def run_to(self, ending):
        while self.said is None and not self.next_file.endswith(ending):
            self.step()

    def advance(self, steps=1000):
        for _ in range(steps):
            if self.said is None:
                self.step()


@pytest.fixture(params=["disk", "disk of several hosts", "object store"])
def folder(request, tmp_path, monkeypatch):
    attempt = Location.attempt

    def in_turn(location, verb, operation):
        if isinstance(actor := threading.current_thread(), Actor):
            actor.next_file = location.url
            actor.pause()
        return attempt(location, verb, operation)

    monkeypatch.setattr(Location, "attempt", in_turn)
    monkeypatch.setattr("os.fsync", lambda _: None)
    # A rival that is dead is waited for twenty times.
    clock = SimpleNamespace(monotonic=itertools.count(step=0.5).__next__, sleep=lambda _: None)
    monkeypatch.setattr(generations, "time", clock)
    if "hosts" in request.param:
        for module in (generations, atomic):
            monkeypatch.setattr(module, "is_running", lambda _: None)
    return Location.of(f"memory://{tmp_path.name}" if request.param == "object store" else tmp_path)


def take_turns(works, rng, after_step):
    actors, mortality = list(map(Actor, works)), rng.choice([0, 0.01, 0.03])
    while running := [actor for actor in actors if actor.said is None]:
        actor = rng.choice(running)
        for _ in range(rng.choice([1, 1, 2, 3, 5, 8, 13, 50])):
            if actor.said is None:
                actor.is_dead = rng.random() < mortality
                actor.step()
                after_step()
    return [actor.said for actor in actors]


def write(location, label, overwrite=True):
    """Without zarr, which would take most of the time."""
    with staged(location, "test", 1, overwrite=overwrite) as stage:
        (stage.folder / "label").write_bytes(bytes([label]))
        stage.commit({"label": label}, {})


def label_at(location):
    if archive := find_archive(location):
        assert archive.witness.file.exists()
        assert (location / archive.generation / "label").read_bytes() == bytes([archive.metadata["label"]])
        return archive.metadata["label"]
    return None


@pytest.mark.parametrize("overwrite", [True, False])
@pytest.mark.slow
@pytest.mark.parametrize("first_stalls_at", [".ready", ".writer"], ids=["its commit", "its beginning"])
def test_two_commits_interrupt_each_other_at_every_step(folder, overwrite, first_stalls_at):
    if first_stalls_at == ".writer" and not folder.is_like_a_disk:
        first_stalls_at = "/label"
    steps = itertools.product(range(10), repeat=2) if first_stalls_at == ".ready" else enumerate(range(12))
    for first_steps, second_steps in steps:
        location = folder / f"{first_steps}-{second_steps}"
        if overwrite:
            write(location, 0)
        first, second = (Actor(partial(write, location, label, overwrite)) for label in (1, 2))
        first.run_to(first_stalls_at)
        second.run_to(".ready")
        first.advance(first_steps if first_stalls_at == ".ready" else 0)
        second.advance(second_steps)
        first.advance(15 if not folder.is_like_a_disk else 1000)
        second.advance()
        first.advance()
        said = {1: first.said, 2: second.said}
        assert said[label_at(location)] == "saved", location
        assert set(said.values()) <= {"saved", "lost"} and (overwrite or "lost" in said.values()), location
        # Readers of plain zarr, or over HTTP, have the manifest alone.
        assert read_manifest(location / "zarr.json")["metadata"]["label"] == label_at(location), location


@pytest.mark.parametrize("overwrite", [True, False])
def test_an_archive_is_whole_at_every_step(folder, overwrite):
    for seed in SEEDS:
        location, rng, seen = folder / str(seed), random.Random(seed), []
        if overwrite:
            write(location, 0)
        works = [lambda label=label, at=location: write(at, label, overwrite) for label in (1, 2, 3)]
        works.append(lambda at=location: generations.tidy(at))
        *said, _ = take_turns(works, rng, lambda at=location, seen=seen: seen.append(label_at(at)))

        saved = [label for label, word in enumerate(said, 1) if word == "saved"]
        assert set(said) <= {"saved", "lost", "killed"}, seed
        assert None not in list(itertools.dropwhile(lambda label: label is None and not overwrite, seen)), (
            seed
        )
        assert seen[-1] or not saved, seed
        assert overwrite or saved in ([], seen[-1:]), seed
        if "killed" not in said and (overwrite or saved):
            assert seen[-1] in saved, seed
        write(location, 4, overwrite=seen[-1] is not None)
        assert (label_at(location), len(location.children())) == (4, 2), seed


@pytest.mark.parametrize("overwrite", [True, False])
def test_an_output_file_is_one_writers(folder, overwrite):
    def write_file(location, label):
        with atomic.new_file(location, overwrite=overwrite) as stream:
            stream.write(bytes([label]) * 1000)

    for seed in SEEDS:
        location = folder / str(seed) / "table.csv"
        works = [lambda label=label, at=location: write_file(at, label) for label in range(3)]
        said = take_turns(works, random.Random(seed), lambda: None)
        saved = [label for label, word in enumerate(said) if word == "saved"]
        assert set(said) <= {"saved", "lost", "killed"}, seed
        assert overwrite or len(saved) <= 1, seed
        if "killed" not in said:
            assert location.read_bytes() in [bytes([label]) * 1000 for label in saved], seed
            assert location.parent.children() == ["table.csv"], seed
