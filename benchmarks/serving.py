"""The time and the memory of one request beside implicit, and the same lists from threads and a fork.

python -m benchmarks.serving [ITEMS ...]

Both libraries hold the same factors, of rank 64, and list 10 items for a history of 20. All items are about equally
popular, which is our worst case: the short vectors of a long tail are never read. implicit takes a history only as a
sparse row of column numbers, so it is timed twice: making that row from the request, and given it ready-made. It has no
ids either. With ids that are text, the first timing includes looking them up in dicts, and naming the listed items.
"""

import multiprocessing
import sys
import time
import tracemalloc
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import pandas as pd
import scipy.linalg  # its BLAS must be loaded before the limit on threads is set
import scipy.sparse
from implicit.cpu.als import AlternatingLeastSquares
from threadpoolctl import threadpool_limits

import dist_escape as de
from benchmarks.common import print_machine, print_table

RANK, HISTORY, USERS = 64, 20, 50


def fitted(
    n_users: int, n_items: int, name: Callable[[int], Any] = int
) -> tuple[de.ImplicitFactorization, dict[Any, list[Any]]]:
    """The model, and some users' histories. `name` makes an id of a position, and keeps their order."""
    rng = np.random.default_rng(0)
    items = rng.permutation(np.arange(n_users * HISTORY) % n_items)
    log = pd.DataFrame({"user": np.arange(n_users).repeat(HISTORY), "item": items}).drop_duplicates()
    model = de.ImplicitFactorization(
        RANK, max_sweeps=2, escape=None, alpha=10, lam=1, penalty="constant", solver="cg"
    )
    log, is_asked = log if name is int else log.map(name), log["user"] < USERS
    return model.fit(log), log[is_asked].groupby("user")["item"].agg(list).to_dict()


def as_text(position: int) -> str:
    return f"id-{position:07}"


def peer_of(model: de.ImplicitFactorization) -> Any:
    # More threads would only wait for each other over a single row.
    peer = AlternatingLeastSquares(RANK, regularization=1, alpha=11, num_threads=1)
    peer.user_factors, peer.item_factors = np.array(model.user_factors_), np.array(model.item_factors_)
    return peer


def interleaved(calls: list[Callable[[int], Any]], rounds: int, run: int) -> np.ndarray:
    """Median microseconds. They take turns, with a `run` of requests each, so that noise falls on all alike."""
    seconds = np.empty((rounds + 1, len(calls), run))
    for turn, (k, call) in ((turn, each) for turn in range(rounds + 1) for each in enumerate(calls)):
        for index in range(run):
            start = time.perf_counter()
            call((turn * run + index) % USERS)
            seconds[turn, k, index] = time.perf_counter() - start
    return 1e6 * np.median(seconds[1:], axis=(0, 2))


def race(n_items: int, name: Callable[[int], Any]) -> None:
    model, lists = fitted(max(20_000, n_items // 10), n_items, name)
    peer, users, item_ids, is_text = peer_of(model), list(lists), model.item_ids_, name is not int
    user_rows, columns = ({each: k for k, each in enumerate(ids)} for ids in (users, item_ids))

    def row(items: Any) -> scipy.sparse.csr_matrix:
        items = [columns[item] for item in items] if is_text else items
        return scipy.sparse.csr_matrix(
            (np.ones(len(items), np.float32), items, [0, len(items)]), (1, n_items)
        )

    def theirs_for(u: int, items: Any, **options: bool) -> np.ndarray:
        listed = peer.recommend(user_rows[users[u]], row(items), **options)[0]
        return item_ids[listed] if is_text else listed

    own = list(lists.values())
    rows = list(map(row, own))
    frames = [pd.DataFrame({"user": user, "item": items}) for user, items in lists.items()]
    requests = {
        "a known user, and a list": (
            lambda u: model.recommend(users[u], exclude=own[u]),
            lambda u: theirs_for(u, own[u]),
            lambda u: peer.recommend(u, rows[u]),
        ),
        "a known user, and a mapping": (
            lambda u: model.recommend(users[u], exclude={users[u]: own[u]}),
            lambda u: theirs_for(u, own[u]),
            lambda u: peer.recommend(u, rows[u]),
        ),
        "a known user, and a frame": (
            lambda u: model.recommend(users[u], exclude=frames[u]),
            lambda u: theirs_for(u, frames[u]["item"].to_numpy()),
            lambda u: peer.recommend(u, rows[u]),
        ),
        "a basket": (
            lambda u: model.recommend_for(own[u]),
            lambda u: theirs_for(u, own[u], recalculate_user=True),
            lambda u: peer.recommend(0, rows[u], recalculate_user=True),
        ),
    }
    table = []
    for request, calls in requests.items():
        shared = np.mean([np.isin(calls[0](u)["item"], calls[1](u)).mean() for u in range(10)])
        ours, *theirs = interleaved(list(calls), *((40, 25) if n_items < 100_000 else (20, 2)))
        beside = (cell for each in theirs for cell in (f"{each:,.0f}", f"{ours / each:.2f}"))
        table.append([request, f"{ours:,.0f}", *beside, f"{shared:.0%}"])
    header = ["request", "ours", "implicit", "ratio", "implicit, row ready", "ratio", "same items"]
    kind = "text" if is_text else "integers"
    print_table(f"Median microseconds of a request at {n_items:,} items, with {kind} as ids", header, table)
    print(f"\nEight threads and a forked process give the same lists: {agree(model, lists)}")


def agree(model: de.ImplicitFactorization, lists: dict[Any, list[Any]]) -> bool:
    def answer(user: Any) -> list[Any]:
        frames = model.recommend(user, exclude={user: lists[user]}), model.recommend_for(lists[user])
        return [frame.to_numpy().tolist() for frame in frames]

    expected, context = list(map(answer, lists)), multiprocessing.get_context("fork")
    with ThreadPoolExecutor(8) as pool:
        from_threads = list(pool.map(answer, lists))
    child = context.Process(target=lambda: sys.exit(list(map(answer, lists)) != expected))
    child.start()
    child.join()
    return from_threads == expected and child.exitcode == 0


def memory() -> None:
    table = []
    for n_users in (2_000, 200_000):
        model, lists = fitted(n_users, 4_000)
        peaks = []
        for request, arguments in ((model.recommend, (0, 10, lists)), (model.recommend_for, (lists[0],))):
            request(*arguments)
            tracemalloc.start()
            request(*arguments)
            peaks.append(f"{tracemalloc.get_traced_memory()[1] / 1e3:.0f}")
            tracemalloc.stop()
        table.append([f"{n_users:,}", *peaks])
    print_table("Peak kilobytes of a request at 4,000 items", ["users", "a known user", "a basket"], table)


def main() -> None:
    print_machine()
    warnings.simplefilter("ignore", DeprecationWarning)  # of forking beside threads
    with threadpool_limits(1, "blas"):  # as implicit's manual asks
        for n_items in map(int, sys.argv[1:] or (4_000, 1_000_000)):
            for name in (int, as_text):
                race(n_items, name)
    memory()


if __name__ == "__main__":
    main()
