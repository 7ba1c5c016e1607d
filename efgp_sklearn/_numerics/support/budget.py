"""Keep account of a solve, so that one which falls behind can give way to another.

Work is counted by the cost models and not by the clock, so that a fit takes the same
route however busy the machine is.
"""

from __future__ import annotations

import math

from .notices import LongWork

# Conjugate gradients start erratically, so fewer steps than this show no trend.
LEAST_STEPS = 16


class OverBudget(Exception):
    """A solve expects to need ``seconds`` in all, which is more than it may take."""

    def __init__(self, seconds: float) -> None:
        super().__init__(f"The solve would take {seconds:.2g} s.")
        self.seconds = seconds


class Budget:
    """The modelled seconds that one attempt may take, and those that it has taken."""

    def __init__(self, allowed: float = math.inf, work: LongWork | None = None) -> None:
        self.allowed, self.spent, self._work = allowed, 0.0, work
        self._shortfalls: list[float] = []

    def expect(self, seconds: float) -> None:
        """Raise `OverBudget` unless this much more is allowed.

        What is spent is lost if the attempt gives way, so it counts only half.
        """
        total = self.spent + seconds
        if self.spent / 2 + seconds > self.allowed:
            raise OverBudget(total)
        if self._work:
            self._work.modelled(self.spent, seconds)

    def spend(self, seconds: float) -> None:
        """Count work that is about to be done, other than iterations."""
        self.expect(seconds)
        self.spent += seconds
        self.begin_solve()

    def begin_solve(self) -> None:
        """Forget the trend of the steps so far."""
        self._shortfalls.clear()

    def iterated(self, steps: int, seconds: float, shortfall: float, most: int) -> None:
        """Count steps of so many seconds each, which left this error over the goal.

        ``most`` is the limit on the steps of one solve.
        """
        self.spent += steps * seconds
        logs = self._shortfalls
        logs += [min([math.log(min(max(shortfall, 1), 1e300)), *logs[-1:]])] * steps
        self.expect(min(self.steps_left(), max(0, most - len(logs))) * seconds)

    def steps_left(self) -> float:
        """Extrapolate the steps since `begin_solve`; zero until there is a trend."""
        logs = self._shortfalls
        if len(logs) < LEAST_STEPS:
            return 0.0
        rate = (logs[len(logs) // 4] - logs[-1]) / (0.75 * len(logs))
        # Convergence speeds up as it goes, and a plateau can end at any step.
        return min(0.5 * logs[-1] / (rate + 1e-9), 10 * len(logs))
