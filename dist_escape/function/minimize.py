"""`minimize`: expanded alternating optimization of a user's own function or problem."""

import inspect
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds, OptimizeResult

from dist_escape.checks import Seed, check_integer, check_number, check_seed
from dist_escape.core.loop import Loop
from dist_escape.core.observers import SweepProgress, asks_to_stop
from dist_escape.core.progress import progress
from dist_escape.core.protocols import Escape, Observer, Problem, Run, ScheduledSearch, resolve_searches
from dist_escape.errors import InputError
from dist_escape.function.objective import UserFunction
from dist_escape.function.problem import SMALLEST_SCALE, BlockSolver, FunctionProblem, Point
from dist_escape.function.searches import Directions, named_searches

_TOL = 1e-9
_ENDINGS = {
    "converged": "Neither a sweep nor a search lowered the objective by more than tol.",
    "max_sweeps": "max_sweeps was reached.",
    "unbounded": "The objective is unbounded below.",
    "callback": "The callback stopped the run.",
}


def minimize(
    f: Callable[..., Any] | Problem,
    x0: Any,
    args: object = (),
    *,
    jac: Callable[..., ArrayLike] | bool | str | None = None,
    bounds: Bounds | Sequence[tuple[float | None, float | None]] | None = None,
    blocks: Sequence[Any] | None = None,
    escape: Escape = "auto",
    solvers: Sequence[BlockSolver | None] | None = None,
    directions: Directions = None,
    sample_size: int = 50,
    max_sweeps: int = 1000,
    tol: float | None = _TOL,
    random_state: Seed = 0,
    callback: Callable[..., Any] | None = None,
) -> OptimizeResult:
    """Minimize by alternating over blocks, and search other subspaces whenever that stalls.

    Parameters
    ----------
    f : a function `f(x, *args)` of a 1-D array. Outside its domain it may return infinity or NaN, or raise a
        ValueError or an ArithmeticError. Or a `Problem`, whose searches are the objects in `escape`.
    x0 : the start, of shape (n,), which is moved inside the bounds. For a `Problem`, its first state.
    args : further arguments of `f` and `jac`.
    jac : a function `jac(x, *args)` that returns the gradient, or True if `f` returns (value, gradient).
        Otherwise central differences are used.
    bounds : a `scipy.optimize.Bounds`, or a pair (lowest, highest) for each variable, with None for no limit.
        `f` is never called outside them.
    blocks : an index, a slice or a list of indices for each block. The default is a block per variable.
    escape : "auto"; None for plain AO; "scaling", "random", "greedy", "extrapolate", "joint" or
        "directions"; a `Search`; or a list of these.
    solvers : for each block, None (BFGS) or a function from x to that block's best values.
    directions : for the joint search: an array like x that holds each block's direction, or a function
        `(x, rng)` that returns one.
    sample_size : about how many blocks a joint search moves.
    max_sweeps : the most passes over all blocks.
    tol : the least relative gain that counts as progress. 0 runs all of `max_sweeps`.
    random_state : the seed of the searches.
    callback : called after each step. It stops the run by returning True or by raising StopIteration. As in SciPy,
        it gets an `OptimizeResult` with x and fun if its parameter is named `intermediate_result`, and x if that is
        named `xk`. Otherwise it gets the `Step`.

    Returns
    -------
    An `OptimizeResult` with x, fun, success, status, message, nit (sweeps), stop_reason, history and,
    for a function, nfev. With a gradient it also has jac and njev.

    Examples
    --------
    >>> from scipy.optimize import rosen
    >>> minimize(rosen, [-1.2, 1.0], bounds=[(None, 0.5), (None, None)]).x.round(3)
    array([0.5 , 0.25])
    """
    named: dict[str, list[ScheduledSearch]] = {"auto": []}
    if isinstance(f, Problem):
        if (
            any(each is not None for each in (blocks, solvers, directions, jac, bounds))
            or not isinstance(args, tuple)
            or args
        ):
            raise InputError(
                "args, jac, bounds, blocks, solvers and directions describe a function. A Problem sweeps itself."
            )
        problem, start = f, x0
    else:
        problem = _function_problem(partial(UserFunction.of, f, args, jac, bounds), x0, blocks, solvers)
        start, named = (
            problem.start,
            named_searches(problem.blocks, check_integer("sample_size", sample_size, 1), directions),
        )
    limits = (
        check_integer("max_sweeps", max_sweeps, 1),
        check_number("tol", _TOL if tol is None else tol, least=0),
    )
    seed = check_seed(random_state)
    searches, run = resolve_searches(escape, named), Run(start, problem.objective(start))
    if not math.isfinite(run.objective):
        raise InputError("The objective is not finite at x0. Start inside its domain.")
    with progress("sweep") as bar:
        scale = SMALLEST_SCALE * abs(run.objective)
        observers = _SciPyCallback(callback), SweepProgress[Any](bar)
        return _result(problem, Loop(problem, searches, *limits, seed, scale, observers).finish(run))


class _SciPyCallback(Observer[Any]):
    def __init__(self, function: Callable[..., object] | None) -> None:
        self._function, self._names = function, []
        with suppress(TypeError, ValueError):  # some built-in functions have no signature
            self._names = list(inspect.signature(function).parameters) if function else []

    def after_step(self, run: Run, search: ScheduledSearch | None) -> str | None:
        if self._function is None:
            return None
        x = run.state.x.copy() if isinstance(run.state, Point) else run.state
        try:
            if self._names == ["intermediate_result"]:
                answer = self._function(
                    intermediate_result=OptimizeResult(x=x, fun=run.objective, nit=run.sweeps)
                )
            else:
                answer = self._function(x if self._names[:1] == ["xk"] else run.history[-1])
        except StopIteration:
            answer = True
        return "callback" if asks_to_stop(answer) else None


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
        if problem.function.jac:
            result.update(jac=problem.gradient(run.state), njev=problem.function.gradient_calls)
    return result


def _function_problem(
    function_of: Callable[[int], UserFunction],
    x0: ArrayLike,
    blocks: Sequence[Any] | None,
    solvers: Sequence[BlockSolver | None] | None,
) -> FunctionProblem:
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
    return FunctionProblem(function_of(len(x)), x, indices, solvers)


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
