"""Processes that save to one path at once while they are killed and frozen, and loads beside a writer.

python -m benchmarks.racing_writers [--s3] [--rounds 200] [--loads 1000] [--seed 0]

`--s3` starts a moto server on loopback, and needs the packages that .ci/deploy installs.
The exit status is 1 if anything went wrong.
"""

import argparse
import copy
import itertools
import multiprocessing
import os
import random
import signal
import sys
import tempfile
import threading
import time
from collections import Counter
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass

import fsspec
import numpy as np

import dist_escape as de
from dist_escape.storage.location import Location

WRITERS = 3
PATIENCE = 300
LONGEST_FREEZE = 3.0


@dataclass(frozen=True)
class Order:
    """One save. A `fate` of "kill" or "freeze" strikes before file operation `step`, and "kill inside" during it."""

    path: str
    label: int
    overwrite: bool = True
    fate: str | None = None
    step: int = 0


def fitted_models():
    """One for each writer, with coefficients of its own."""
    X = np.random.default_rng(0).normal(size=(50, WRITERS))
    return [de.MCPRegressor(escape=None).fit(X, X[:, writer]) for writer in range(WRITERS)]


def save(models, label, path, options, overwrite=True):
    """The label goes into the manifest, and decides the arrays."""
    model = copy.copy(models[label % WRITERS]).set_params(max_sweeps=label)
    model.save(path, overwrite=overwrite, storage_options=options)


def label_at(models, path, options):
    model = de.load(path, storage_options=options)
    if not np.array_equal(model.coef_, models[model.max_sweeps % WRITERS].coef_):
        raise de.StoreError("The model is a mixture of two.")
    return model.max_sweeps


def obey(connection, models, options, prepare):
    """A writer's life. It answers each order with what it said, and the number of its file operations."""
    prepare()
    attempt, order, steps = Location.attempt, None, None

    def fateful(location, verb, operation):
        fate = order.fate if next(steps) == order.step else None
        if fate == "kill inside":
            threading.Timer(0.001, os.kill, (os.getpid(), signal.SIGKILL)).start()
        elif fate:
            os.kill(os.getpid(), signal.SIGKILL if fate == "kill" else signal.SIGSTOP)
        return attempt(location, verb, operation)

    Location.attempt = fateful
    connection.send("ready")
    while order := connection.recv():
        steps = itertools.count()
        try:
            save(models, order.label, order.path, options, order.overwrite)
            said = "saved"
        except Exception as error:
            is_clear = "Another process wrote" in str(error) or "already exists" in str(error)
            said = "lost" if isinstance(error, de.StoreError) and is_clear else repr(error)
        if order.fate == "kill inside":
            os.kill(os.getpid(), signal.SIGKILL)
        connection.send((said, next(steps)))


class Writer:
    """A process that saves when told to, and is replaced when it has died."""

    def __init__(self, *arguments):
        self._arguments, self._process = arguments, None

    def revive(self):
        if self._process is None:
            context = multiprocessing.get_context("forkserver")
            context.set_forkserver_preload(["dist_escape.regression.api.regressors", "zarr", "s3fs"])
            self.connection, theirs = context.Pipe()
            self._process = context.Process(target=obey, args=(theirs, *self._arguments), daemon=True)
            self._process.start()
            theirs.close()
            self.connection.recv()
        return self

    @property
    def pid(self):
        return self._process.pid

    def thaw(self):
        with suppress(ProcessLookupError):
            os.kill(self._process.pid, signal.SIGCONT)

    def answer(self):
        assert self.connection.poll(PATIENCE), "a writer hangs"
        try:
            return self.connection.recv()
        except (EOFError, ConnectionError):
            self.close()
            return "killed", 0

    def do(self, order):
        self.revive().connection.send(order)
        return self.answer()

    def close(self):
        if self._process:
            self._process.kill()
            self._process.join()
            self.connection.close()
        self._process = None


def nothing():
    pass


@contextmanager
def writers_of(models, options, prepare=nothing, count=WRITERS):
    writers = [Writer(models, options, prepare) for _ in range(count)]
    try:
        yield writers
    finally:
        for writer in writers:
            writer.close()


def race(folder, rounds, seed=0, options=None, prepare=nothing):
    """What the writers said, and all that went wrong. Every fourth round is for a new path, without overwrite."""
    models, rng, tally, faults = fitted_models(), random.Random(seed), Counter(), []
    held, shared = 0, f"{folder}/model"
    save(models, held, shared, options)
    with writers_of(models, options, prepare) as writers:
        steps = writers[0].do(Order(shared, held))[1]
        for number in range(1, rounds + 1):
            overwrite = number % 4 != 0
            path, orders = shared if overwrite else f"{folder}/new-{number}", []
            for index, writer in enumerate(writers):
                fate = rng.choice([None, None, None, "freeze", "freeze", "kill", "kill inside"])
                # Most steps write arrays, and the commit is what matters.
                step = rng.randrange(steps) if rng.random() < 0.3 else steps - 1 - rng.randrange(30)
                orders.append(Order(path, number * WRITERS + index, overwrite, fate, step))
                writer.revive()
            said = _run_together(writers, orders)
            tally.update(said.values())
            tally["frozen"] += sum(order.fate == "freeze" for order in orders)
            found = _found(models, path, options, may_be_empty=not overwrite)
            faults += [f"round {number}: {fault}; {said}" for fault in _faults(said, found, held, overwrite)]
            if overwrite:
                held = found
            else:
                faults += _leftovers(models, path, options, overwrite=found is not None)
    return tally, faults + _leftovers(models, shared, options, overwrite=True)


def _run_together(writers, orders):
    """The frozen ones wake once the others are done."""
    for writer, order in zip(writers, orders, strict=True):
        writer.connection.send(order)
    deadline = time.monotonic() + LONGEST_FREEZE
    for writer, order in zip(writers, orders, strict=True):
        if order.fate != "freeze":
            writer.connection.poll(max(0, deadline - time.monotonic()))
    while not all(writer.connection.poll(0.01) for writer in writers):
        assert time.monotonic() < deadline + PATIENCE, "a writer hangs"
        for writer in writers:
            writer.thaw()
    return {order.label: writer.answer()[0] for writer, order in zip(writers, orders, strict=True)}


def _found(models, path, options, may_be_empty):
    """A label, None where no write has ended yet, or the error."""
    try:
        return label_at(models, path, options)
    except de.StoreError as error:
        is_empty = "is incomplete" in str(error) or "does not exist" in str(error)
        return None if may_be_empty and is_empty else error


def _faults(said, found, before, overwrite):
    saved = [label for label, word in said.items() if word == "saved"]
    killed = [label for label, word in said.items() if word == "killed"]
    if isinstance(found, Exception):
        yield f"unreadable: {found}"
    # A killed writer may have committed. A loser may be left with the path only if the winner was killed.
    elif found not in (saved if not killed else said if saved else [*said, before if overwrite else None]):
        yield f"the path holds {found}"
    if not overwrite and saved and saved != [found]:
        yield "a model was replaced without overwrite"
    if set(said.values()) - {"saved", "lost", "killed"}:
        yield "an error is not clear"


def _leftovers(models, path, options, overwrite):
    """A later run must succeed, and leave only its own files."""
    save(models, 0, path, options, overwrite)
    names = Location.of(path, options).children()
    return [f"{path} is left with {names}"] if len(names) != 2 else []


def load_beside_a_writer(folder, loads, options=None, prepare=nothing):
    """How many versions the loads saw, and all that went wrong. The writer never pauses."""
    models, path, seen, faults, ended = fitted_models(), f"{folder}/served", [], [], threading.Event()
    save(models, 0, path, options)

    def keep_saving(writer):
        for label in itertools.takewhile(lambda _: not ended.is_set(), itertools.count(1)):
            if (said := writer.do(Order(path, label))[0]) != "saved":
                faults.append(f"the writer: {said}")

    with writers_of(models, options, prepare, 1) as (writer,):
        (thread := threading.Thread(target=keep_saving, args=(writer.revive(),))).start()
        try:
            for _ in range(loads):
                try:
                    seen.append(label_at(models, path, options))
                except de.StoreError as error:
                    faults.append(f"a load: {error}")
        finally:
            ended.set()
            thread.join()
    return len(set(seen)), faults + ["an older model came back"] * (seen != sorted(seen))


@contextmanager
def s3_mock():
    """A bucket and its options. No login of this machine is read."""
    import logging

    from moto.server import ThreadedMotoServer

    for name in [name for name in os.environ if name.startswith("AWS_")]:
        del os.environ[name]
    os.environ.update(AWS_EC2_METADATA_DISABLED="true", no_proxy="127.0.0.1")
    os.environ.update(
        dict.fromkeys(("AWS_SHARED_CREDENTIALS_FILE", "AWS_CONFIG_FILE", "BOTO_CONFIG"), os.devnull)
    )
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = ThreadedMotoServer("127.0.0.1", port=0, verbose=False)
    server.start()
    try:
        os.environ["AWS_ENDPOINT_URL"] = address = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
        options = {"key": "dummy", "secret": "dummy", "endpoint_url": address}
        fsspec.filesystem("s3", **options).mkdir("race")
        yield "s3://race", options
    finally:
        server.stop()


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--s3", action="store_true")
    for name, default in (("rounds", 200), ("loads", 1000), ("seed", 0)):
        parser.add_argument(f"--{name}", type=int, default=default)
    arguments = parser.parse_args()
    with ExitStack() as stack:
        folder, options = (
            stack.enter_context(s3_mock())
            if arguments.s3
            else (stack.enter_context(tempfile.TemporaryDirectory()), None)
        )
        tally, faults = race(folder, arguments.rounds, arguments.seed, options)
        print(
            f"{arguments.rounds} rounds of {WRITERS} writers: {dict(tally)}; {len(faults)} faults",
            *faults,
            sep="\n",
            flush=True,
        )
        versions, failed = load_beside_a_writer(folder, arguments.loads, options)
        print(f"{arguments.loads} loads saw {versions} versions; {len(failed)} faults", *failed, sep="\n")
    sys.exit(bool(faults or failed))


if __name__ == "__main__":
    main()
