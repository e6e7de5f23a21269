"""Runs a linopy model quietly and within the clock."""

import inspect
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import linopy

from dne_pypsa.errors import InputError, listing
from dne_pypsa.limits.solver import Clock, Program, Stopped
from dne_pypsa.quiet import quiet, shared

_SOLVE = linopy.Model.solve
_TIME_OPTION = {
    "cbc": "sec",
    "copt": "TimeLimit",
    "cplex": "timelimit",
    "gurobi": "TimeLimit",
    "highs": "time_limit",
    "mosek": "MSK_DPAR_OPTIMIZER_MAX_TIME",
    "scip": "limits/time",
}
_DEFAULTS: dict[str, dict[str, Any]] = {
    "highs": {"output_flag": False, "mip_feasibility_tolerance": 1e-8},
    "gurobi": {"OutputFlag": 0},
    "scip": {"display/verblevel": 0},
}


@contextmanager
def _strict() -> Iterator[None]:
    """By default linopy pairs mismatched labels by position and turns NaN into 0."""
    with linopy.options:
        linopy.options["semantics"] = "v1"
        yield


@contextmanager
def strict_and_quiet() -> Iterator[None]:
    with quiet("linopy"), shared("semantics of linopy", _strict):
        yield


class Solver:
    def __init__(self, name: str, options: Mapping[str, Any], clock: Clock) -> None:
        if name not in linopy.available_solvers:
            available = listing(linopy.available_solvers)
            raise InputError(f"solver_name: '{name}' is not installed. linopy finds {available}.")
        if name == "highs":  # linopy passes on a wrong option, and HiGHS then ignores it
            of_linopy = inspect.signature(_SOLVE).parameters
            Program(clock, {key: each for key, each in options.items() if key not in of_linopy})
        self.name = name
        self.options = options
        self.clock = clock

    def solve(self, model: linopy.Model) -> bool:
        """True when optimal and False when infeasible. The status "ok" would hide a time-out."""
        attempts: list[dict[str, Any]] = [{}]
        if self.name == "highs" and model.is_quadratic:
            # Its active-set method can cycle for ever, and another regularisation breaks the tie.
            attempts = [
                {"qp_iteration_limit": 1000 + 5 * model.nvars, "qp_regularization_value": value}
                for value in (1e-10, 1e-7, 0.0, 1e-5)
            ]
        for attempt in attempts:
            condition = self._run(model, attempt)
            if condition in ("optimal", "infeasible", "infeasible_or_unbounded"):
                return condition == "optimal"
            if condition == "time_limit":
                raise self.clock.expire()
        raise Stopped(f"{self.name} ended with: {condition}")

    def _run(self, model: linopy.Model, attempt: dict[str, Any]) -> str:
        options = {**_DEFAULTS.get(self.name, {}), **attempt}
        remaining = self.clock.remaining()
        if self.name in _TIME_OPTION and remaining < 1e9:
            options[_TIME_OPTION[self.name]] = remaining
        return str(model.solve(self.name, progress=False, **{**options, **self.options})[1])
