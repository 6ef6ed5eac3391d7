"""`minimize`: expanded alternating optimization of a user's own function or problem."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from dist_escape.checks import Seed, check_integer, check_number, check_seed
from dist_escape.core.loop import Loop
from dist_escape.core.observers import Callback, SweepProgress
from dist_escape.core.progress import progress
from dist_escape.core.protocols import Escape, Problem, Run, ScheduledSearch, Step, resolve_searches
from dist_escape.errors import InputError
from dist_escape.function.problem import BlockSolver, FunctionProblem
from dist_escape.function.searches import Directions, named_searches

_ENDINGS = {
    "converged": "Neither a sweep nor a search lowered the objective by more than tol.",
    "max_sweeps": "max_sweeps was reached.",
    "unbounded": "The objective is unbounded below.",
    "callback": "The callback stopped the run.",
}
# Near a minimum of zero, gains are compared with this share of the starting value instead.
_SMALLEST_SCALE = 1e-6


def minimize(
    f: Callable[[np.ndarray], float] | Problem,
    x0: Any,
    *,
    blocks: Sequence[Any] | None = None,
    escape: Escape = "auto",
    solvers: Sequence[BlockSolver | None] | None = None,
    directions: Directions = None,
    sample_size: int = 50,
    max_sweeps: int = 1000,
    tol: float = 1e-9,
    random_state: Seed = 0,
    callback: Callable[[Step], Any] | None = None,
) -> OptimizeResult:
    """Minimize by alternating over blocks, and search other subspaces whenever that stalls.

    Parameters
    ----------
    f : a function of a 1-D array, which returns infinity or NaN outside its domain. Or a `Problem`, whose
        first state is `x0` and whose searches are the objects in `escape`.
    blocks : an index, a slice or a list of indices for each block. The default is a block per variable.
    escape : "auto"; None for plain AO; "scaling", "random", "greedy", "extrapolate" or "directions"; a
        `Search`; or a list of these.
    solvers : for each block, None (BFGS) or a function from x to that block's best values.
    directions : for the joint search: an array like x that holds each block's direction, or a function
        `(x, rng)` that returns one.
    sample_size : about how many blocks a joint search moves.
    tol : the least relative gain that counts as progress. 0 runs all of `max_sweeps`.
    callback : called with each `Step`. It stops the run by returning True.

    Returns
    -------
    An `OptimizeResult` with x, fun, success, status, message, nit (sweeps), stop_reason, history and,
    for a function, nfev.
    """
    named: dict[str, list[ScheduledSearch]] = {"auto": []}
    if isinstance(f, Problem):
        if not (blocks is None and solvers is None and directions is None):
            raise InputError("blocks, solvers and directions describe a function. A Problem sweeps itself.")
        problem, start = f, x0
    else:
        problem = _function_problem(f, x0, blocks, solvers)
        start, named = problem.start, named_searches(check_integer("sample_size", sample_size, 1), directions)
    limits = check_integer("max_sweeps", max_sweeps, 1), check_number("tol", tol, least=0)
    seed = check_seed(random_state)
    searches, run = resolve_searches(escape, named), Run(start, problem.objective(start))
    if not math.isfinite(run.objective):
        raise InputError("The objective is not finite at x0. Start inside its domain.")
    with progress("sweep") as bar:
        scale = _SMALLEST_SCALE * abs(run.objective)
        observers = Callback[Any](callback), SweepProgress[Any](bar)
        return _result(problem, Loop(problem, searches, *limits, seed, scale, observers).finish(run))


def _result(problem: Problem, run: Run) -> OptimizeResult:
    reason = str(run.stop_reason)
    result = OptimizeResult(
        x=run.state,
        fun=run.objective,
        success=reason == "converged",
        status=list(_ENDINGS).index(reason),
        message=_ENDINGS[reason],
        stop_reason=reason,
        nit=run.sweeps,
        history=run.history,
    )
    if isinstance(problem, FunctionProblem):
        result.update(x=run.state.x, fun=run.state.value, nfev=problem.evaluations)
    return result


def _function_problem(
    f: object, x0: ArrayLike, blocks: Sequence[Any] | None, solvers: Sequence[BlockSolver | None] | None
) -> FunctionProblem:
    if not callable(f):
        raise InputError(f"f must be a function, or a Problem with objective and sweep methods, not {f!r}.")
    try:
        x = np.atleast_1d(np.array(x0, dtype=np.float64))
    except (TypeError, ValueError):
        x = np.empty(0)
    if x.ndim != 1 or not len(x) or not np.isfinite(x).all():
        raise InputError("x0 must be a 1-D array of finite numbers. Flatten it, and reshape inside f.")
    indices = _partition(len(x), blocks)
    solvers = [None] * len(indices) if solvers is None else solvers
    if not isinstance(solvers, Sequence) or len(solvers) != len(indices):
        raise InputError(f"solvers must be a list of {len(indices)}: a function or None for each block.")
    return FunctionProblem(f, x, indices, solvers)


def _partition(size: int, blocks: Sequence[Any] | None) -> list[np.ndarray]:
    variables = np.arange(size)
    try:
        indices = [
            np.ravel(variables[list(block) if isinstance(block, tuple) else block])
            for block in (variables if blocks is None else blocks)
        ]
    except (IndexError, TypeError):
        raise InputError(f"blocks must list indices, slices or lists of indices below {size}.") from None
    if not indices or not all(map(len, indices)):
        raise InputError("blocks holds an empty block, or none. Put each variable in exactly one block.")
    uses = np.bincount(np.concatenate(indices), minlength=size)
    if (uses != 1).any():
        variable = int(np.argmax(uses != 1))
        raise InputError(f"Variable {variable} is in {uses[variable]} blocks. Put each in exactly one.")
    return indices
