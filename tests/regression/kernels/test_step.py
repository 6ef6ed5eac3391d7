"""The exact (beta_j, v) step against a dense grid over the paper's own objective."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.mcp_problems import penalty
from dist_escape.regression.kernels.penalty import threshold, with_knots
from dist_escape.regression.kernels.searches.step import Plane, exact_step

GRID = np.concatenate([np.linspace(-3, 3, 241), [-30, -8, -1e-3, 0, 1e-3, 1, 8, 30]])


def objective(x, scaled, target, betas, lams, lam, gamma, kind, b, v):
    b, v = np.asarray(b, float)[..., None], np.asarray(v, float)[..., None]
    residual = target - b * x - v * (scaled @ betas)
    costs = penalty(b, lam, gamma, kind).sum(-1) + penalty(v * betas, lams, gamma, kind).sum(-1)
    return 0.5 * (residual**2).sum(-1) + costs


def take_step(x, scaled, target, betas, lams, lam, gamma, kind, current=0.0):
    c, order = scaled @ betas, np.argsort(lams / np.abs(betas))
    plane = Plane(c @ c, c @ x, c @ target, x @ target, x @ x)
    knots = with_knots(float(kind == "scad"), gamma)
    return exact_step(plane, current, lam, knots, np.abs(betas)[order], lams[order])


@st.composite
def planes(draw):
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    size = draw(st.integers(1, 5))
    columns = rng.standard_normal((4, size + 1))
    # A few fixed values make ties among the knees, and knees at v = 1.
    values = st.sampled_from([0.2, -0.2, 0.5, -1.0]) | st.floats(0.01, 1.5) | st.floats(-1.5, -0.01)
    betas = np.array(draw(st.lists(values, min_size=size, max_size=size)))
    columns /= np.linalg.norm(columns, axis=0)
    x, scaled = columns[:, 0], columns[:, 1:]
    shape = draw(st.sampled_from(["general", "general", "parallel", "nearly parallel", "cancelling"]))
    if shape == "cancelling" and size > 1:
        scaled[:], betas[:2], betas[2:] = scaled[:, :1], [0.5, -0.5], 1e-9
    elif "parallel" in shape:
        x = scaled @ betas + (0 if shape == "parallel" else 1e-3) * rng.standard_normal(4)
        x /= np.linalg.norm(x)
    # Aimed at all kinds of v: negative, zero, and far from 1.
    aim = draw(st.sampled_from([-2.0, -0.5, 0.0, 0.4, 1.0, 2.5]))
    target = aim * scaled @ betas + draw(st.floats(-1, 1)) * x + 0.2 * rng.standard_normal(4)
    lam = draw(st.sampled_from([0.0, 0.2]) | st.floats(0.01, 0.8))
    lams = lam * np.array(draw(st.lists(st.sampled_from([1, 1, 1, 0, 2.5]), min_size=size, max_size=size)))
    gamma = draw(st.sampled_from([1 + 1e-9, 1.000001, 1.01, 2.5, 150.0, np.inf]) | st.floats(1.001, 10))
    # A ridge makes a column longer, and a likelihood shorter.
    x = x * draw(st.sampled_from([1, 1, 1.2, 0.45]))
    kind = draw(st.sampled_from(["mcp", "scad"]))
    return x, scaled, target, betas, lams, lam, gamma + (kind == "scad"), kind


@settings(max_examples=600)
@given(planes(), st.sampled_from([0.0, 0.3, -1.0]))
def test_never_worse_than_a_dense_grid(problem, current):
    b, v, gain = take_step(*problem, current)
    reached = objective(*problem, b, v)
    assert reached <= objective(*problem, GRID[:, None], GRID).min() + 1e-9
    nearby = np.linspace(-0.01, 0.01, 21)
    assert reached <= objective(*problem, b + nearby[:, None], v + nearby).min() + 1e-9
    assert gain == pytest.approx(objective(*problem, current, 1.0) - reached, abs=1e-7)


@pytest.mark.parametrize("gamma", [1.000001, 3.0])
@pytest.mark.parametrize("best_v", [-2.0, 0.0, 1.0, 3.0])
def test_finds_a_planted_scale(best_v, gamma):
    columns, betas = np.eye(3), np.array([0.5, -0.5])
    target = columns @ np.append(0.9, best_v * betas)
    b, v, _ = take_step(columns[:, 0], columns[:, 1:], target, betas, np.full(2, 0.1), 0.1, gamma, "mcp")
    assert (b, v) == pytest.approx((0.9, best_v))


@settings(max_examples=300)
@given(
    st.floats(-2, 2), st.floats(0.1, 2), st.floats(0, 1), st.floats(1.01, 9), st.sampled_from(["mcp", "scad"])
)
def test_one_coordinate_reaches_its_minimum_even_where_it_is_not_convex(z, curvature, lam, gamma, kind):
    gamma += kind == "scad"
    found = threshold(with_knots(float(kind == "scad"), gamma), lam, z, curvature)
    t = np.append(np.linspace(-20, 20, 8001), found)
    values = 0.5 * curvature * t**2 - z * t + penalty(t, lam, gamma, kind)
    assert values[-1] <= values.min() + 1e-12
