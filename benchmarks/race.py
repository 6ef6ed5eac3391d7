"""Time to a goal, with every contender free to stop there.

A peer's settings are tuned without a grid: each number moves up or down by a fixed factor while the error falls. So
a best setting is never at an edge. The race then finds the fewest passes at which some setting reaches the goal.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

from benchmarks.common import medians, print_table, timed

_FACTOR = 1.2
_LEAST_GAIN = 1e-4  # of the error, for a move to count


@dataclass
class Contender:
    fit: Callable[..., Any]  # (passes, **setting)
    error: Callable[[Any], float]  # of what `fit` returns; a score that should be high is negated
    passes: int  # a first guess
    tuned: dict[str, float] = field(default_factory=dict)  # where the tuning starts
    variants: Sequence[dict[str, Any]] = ({},)  # choices that are not numbers; each is tuned by itself
    most_passes: int = 30


class Trial(NamedTuple):
    error: float
    seconds: float
    passes: int
    setting: dict[str, Any]


def tune(contender: Contender, passes: int, start: dict[str, Any], goal: float) -> Trial:
    """The first setting that reaches the goal, or else one that is as good as all its neighbours."""
    tried: dict[tuple, Trial] = {}

    def trial(steps: tuple[int, ...]) -> Trial:
        if steps not in tried:
            moved = {name: start[name] * _FACTOR**k for name, k in zip(contender.tuned, steps, strict=True)}
            seconds, model = timed(partial(contender.fit, passes, **start | moved))
            tried[steps] = Trial(contender.error(model), seconds, passes, start | moved)
        return tried[steps]

    best, moves = (0,) * len(contender.tuned), [(k, d) for k in range(len(contender.tuned)) for d in (1, -1)]
    while trial(best).error > goal:
        for move in moves:
            neighbour = tuple(step + move[1] * (k == move[0]) for k, step in enumerate(best))
            if trial(neighbour).error < trial(best).error - _LEAST_GAIN:
                best = neighbour
                moves.sort(key=lambda each, move=move: each != move)
                break
        else:
            break
    return trial(best)


def fewest_passes(contender: Contender, variant: dict[str, Any], goal: float) -> Trial:
    """With one pass fewer, no setting reaches the goal. If none ever does, the most accurate trial."""
    contender.fit(1, **variant, **contender.tuned)
    best = last = tune(contender, contender.passes, variant | contender.tuned, goal)
    too_few = 0
    while best.error > goal and last.passes < contender.most_passes:
        too_few, passes = last.passes, min(last.passes * 3 // 2 + 1, contender.most_passes)
        last = tune(contender, passes, last.setting, goal)
        best = min(best, last, key=lambda trial: trial.error)
    while best.error <= goal and best.passes - 1 > too_few:
        if (fewer := tune(contender, best.passes - 1, best.setting, goal)).error > goal:
            break
        best = fewer
    return best


def race(title: str, contenders: dict[str, Contender], goal: float, repeats: int = 7) -> None:
    """Print each contender's median time at its best, against the first one's."""
    best = {
        name: min(
            (fewest_passes(each, variant, goal) for variant in each.variants),
            key=lambda trial: (max(trial.error, goal), trial.seconds),
        )
        for name, each in contenders.items()
    }
    calls = {
        name: partial(contenders[name].fit, trial.passes, **trial.setting)
        for name, trial in best.items()
        if trial.error <= goal
    }
    seconds = {name: trial.seconds for name, trial in best.items()} | (
        medians(calls, repeats) if repeats else {}
    )
    own = next(iter(seconds.values()))
    rows = (
        [
            name,
            trial.passes,
            described(trial.setting),
            f"{abs(trial.error):.4f}" + " (not reached)" * (trial.error > goal),
            f"{seconds[name]:.3g}",
            f"{seconds[name] / own:.1f}",
        ]
        for name, trial in best.items()
    )
    print_table(title, ["contender", "passes", "setting", "result", "seconds", "over ours"], rows)


def described(setting: dict[str, Any]) -> str:
    words = (
        f"{name} {value:.2g}" if isinstance(value, float) else f"{name} {value}"
        for name, value in setting.items()
    )
    return ", ".join(words) or "default"
