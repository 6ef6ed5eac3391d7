import math

import numpy as np
import pytest
from scipy.optimize import Bounds, OptimizeResult, minimize, rosen, rosen_der

import dist_escape as de


def toy(z):
    return (z[0] - z[1]) ** 2 - z[0] ** 2 * z[1] ** 2


def bounded_toy(z):
    return toy(z) + 0.01 * (z[0] ** 6 + z[1] ** 6)


def test_plain_ao_stays_at_the_saddle():
    result = de.minimize(toy, [0, 0], escape=None)
    assert isinstance(result, OptimizeResult)
    assert (result.fun, list(result.x), result.stop_reason) == (0, [0, 0], "converged")


@pytest.mark.parametrize("escape", ["auto", "greedy", "random"])
@pytest.mark.filterwarnings("error")
def test_joint_searches_leave_it_and_report_that_there_is_no_bottom(escape):
    result = de.minimize(toy, [0, 0], escape=escape)
    assert (result.stop_reason, result.success) == ("unbounded", False)
    assert "unbounded" in result.message
    assert result.fun == toy(result.x) < -1e20


@pytest.mark.parametrize("seed", range(4))
def test_finds_the_global_minimum_of_the_bounded_toy(seed):
    grid = np.meshgrid(*[np.linspace(-10, 10, 1001)] * 2)
    result = de.minimize(bounded_toy, [0, 0], random_state=seed)
    assert result.success
    assert result.fun <= bounded_toy(grid).min()
    np.testing.assert_allclose(np.abs(result.x), np.sqrt(100 / 3), rtol=1e-4)
    assert result.fun == bounded_toy(result.x)


def test_a_straight_slope_is_unbounded_but_a_flattening_one_is_not():
    assert de.minimize(lambda z: z[0] + z[1] ** 2, [0, 1], escape=None).stop_reason == "unbounded"
    assert de.minimize(lambda z: np.exp(-z[0]), [0]).stop_reason == "converged"


def test_given_directions_slide_along_a_kink_that_traps_ao():
    def f(z):
        return 10 * abs(z[0] - z[1]) + (z[0] - 3) ** 2

    # The solvers are exact: each block's best value is the other block's.
    solvers = [lambda x: x[1], lambda x: x[0]]
    assert de.minimize(f, [1, 1], solvers=solvers, escape=None).fun == 4
    assert de.minimize(f, [1, 1], solvers=solvers, directions=[1, 1], escape="directions").fun < 0.5


def test_scaling_minimizes_over_a_block_and_the_scale_of_the_rest():
    def f(z):
        return (z[0] * z[1] - 4) ** 2 + 1e-3 * (z @ z)

    plain = de.minimize(f, [0.1, 40], escape=None, tol=1e-2)
    scaled = de.minimize(f, [0.1, 40], escape="scaling", tol=1e-2)
    assert scaled.fun == pytest.approx(f(np.full(2, np.sqrt(4 - 1e-3))), rel=1e-4)
    assert plain.fun > 5 * scaled.fun


def test_auto_follows_the_valley_of_rosenbrock():
    result = de.minimize(rosen, [-1.2, 1])
    np.testing.assert_allclose(result.x, 1, atol=1e-4)
    assert result.nfev < 2000
    assert next(step.sweep for step in result.history if step.search == "joint" and step.accepted) < 10


def shifted(x, centre, scale=1.0):
    return scale * rosen(x - centre)


def shifted_gradient(x, centre, scale=1.0):
    return scale * rosen_der(x - centre)


@pytest.mark.parametrize(
    "arguments",
    [
        {"args": 2.0},
        {"args": (np.arange(3.0), 5.0), "jac": shifted_gradient, "tol": None},
        {"args": (1.0,), "jac": "3-point", "bounds": [(0.9, 1.5), (0, None), (1.2, 9)]},
        {"args": (0.0,), "jac": shifted_gradient, "bounds": Bounds(0.1, 0.6)},
        {"args": (0.0,), "bounds": [(0.5, 0.5), (None, None), (-np.inf, 4)]},
    ],
)
def test_the_arguments_of_scipy_give_its_minimum(arguments):
    visited = []
    result = de.minimize(lambda x, *args: visited.append(x) or shifted(x, *args), np.zeros(3), **arguments)
    expected = minimize(shifted, np.zeros(3), method="L-BFGS-B", **arguments | {"tol": 1e-14})
    np.testing.assert_allclose(result.x, expected.x, atol=1e-3)
    assert result.nfev == len(visited)
    if callable(arguments.get("jac")):
        np.testing.assert_allclose(result.jac, shifted_gradient(result.x, *arguments["args"]))
    if isinstance(arguments.get("bounds"), Bounds):
        assert np.min(visited) >= 0.1 and np.max(visited) <= 0.6


def test_a_gradient_saves_calls_and_may_come_with_the_value():
    start = np.full(6, -1.0)
    plain, apart = de.minimize(rosen, start), de.minimize(rosen, start, (), jac=rosen_der)
    together = de.minimize(lambda x: (rosen(x), rosen_der(x)), start, jac=True)
    np.testing.assert_array_equal(together.x, apart.x)
    assert apart.fun < 1e-9 and apart.nfev < plain.nfev / 2


def test_an_error_marks_the_end_of_the_domain_but_not_at_the_start():
    data = np.random.default_rng(0).normal(3, 0.3, 50)

    def misfit(z):
        return 50 * math.log(z[1]) + sum((data - z[0]) ** 2) / (2 * z[1] ** 2)

    np.testing.assert_allclose(de.minimize(misfit, [2, 1.5]).x, [data.mean(), data.std()], rtol=1e-5)
    with pytest.raises(ValueError, match=r"math domain|positive"):
        de.minimize(misfit, [2, -1])


def test_callbacks_in_scipys_forms():
    path, values = [], []

    def stop_soon(intermediate_result):
        values.append((intermediate_result.fun, rosen(intermediate_result.x)))
        if len(values) == 2:
            raise StopIteration

    result = de.minimize(rosen, [-1.2, 1], callback=lambda xk: path.append(xk))
    np.testing.assert_array_equal(path[-1], result.x)
    result = de.minimize(rosen, [-1.2, 1], callback=stop_soon)
    assert (result.stop_reason, result.success, values[-1]) == ("callback", False, (result.fun, result.fun))


def test_blocks_and_solvers_factorize_a_matrix_from_zero():
    matrix = np.random.default_rng(0).normal(size=(4, 3))
    singular = np.linalg.svd(matrix, compute_uv=False)

    def f(z):
        return ((matrix - np.outer(z[:4], z[4:])) ** 2).sum() + 0.1 * z @ z

    solvers = [
        lambda z: matrix @ z[4:] / (z[4:] @ z[4:] + 0.1),
        lambda z: z[:4] @ matrix / (z[:4] @ z[:4] + 0.1),
    ]
    result = de.minimize(f, np.zeros(7), blocks=[slice(0, 4), [4, 5, 6]], solvers=solvers)
    assert result.fun == pytest.approx(singular @ singular - (singular[0] - 0.1) ** 2, rel=1e-7)


def test_stays_inside_a_domain():
    result = de.minimize(lambda z: z[0] - np.log(z[0]) + (z[1] - z[0]) ** 2, [5, 0])
    np.testing.assert_allclose(result.x, 1, atol=1e-4)


def test_a_users_own_problem_and_search():
    class Staircase:
        def objective(self, state):
            return abs(state) + 5 * (state % 4 != 0)

        def sweep(self, state):
            return min([state, state - 1, state + 1], key=self.objective)

    class Leap:
        def search(self, problem, state, rng):
            return state - 4

    assert de.minimize(Staircase(), 13, escape=None).x == 12
    result = de.minimize(Staircase(), 13, escape=Leap())
    assert result.x == 0
    assert [step.accepted for step in result.history if step.search == "Leap"] == [True, True, True, False]


def test_limits_and_callback():
    assert de.minimize(bounded_toy, [1, 2], tol=0, max_sweeps=7).nit == 7
    seen = []
    result = de.minimize(rosen, [-1.2, 1], callback=lambda step: seen.append(step) or len(seen) == 3)
    assert (result.stop_reason, result.history) == ("callback", seen)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x0": [[0, 0]]}, "1-D"),
        ({"x0": [np.nan, 0]}, "finite"),
        ({"blocks": [[0]]}, "Variable 1 is in 0 blocks"),
        ({"blocks": [[0, 1], 1]}, "Variable 1 is in 2 blocks"),
        ({"blocks": [0, 5]}, "below 2"),
        ({"escape": "gredy"}, "'greedy'"),
        ({"solvers": [None]}, "list of 2"),
        ({"solvers": [None, lambda x: x]}, "block 1 returned 2"),
        ({"directions": [1]}, "2 finite numbers"),
        ({"f": lambda z: z}, "one real number"),
        ({"f": lambda z: np.inf}, "not finite at x0"),
        ({"tol": -1}, "tol"),
        ({"bounds": [(0, 1)] * 3}, "2 pairs"),
        ({"bounds": [(0, 1), (2, 1)]}, "variable 1 is above"),
        ({"jac": lambda z: [0.0]}, "gradient has 1"),
        ({"jac": True}, "value, gradient"),
        ({"jac": "exact"}, "jac must be"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(de.InputError, match=message):
        de.minimize(**{"f": toy, "x0": [0, 0], **arguments})
