"""Products with A or Aᵀ to reach an error, with nothing set but σ. The goal is 1.1 times the
error of the exact minimiser, unless the problem has its own. FISTA is handed that minimiser's λ,
and its step. The models give no columns, so the default begins as lo-cir does.
Draws error against products in sparse.png."""

from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

import distflex

from .common import table
from .peers import Lasso
from .problems import Problem, held_out, reference_set, tuning_set

BUDGET = 3000
COLOURS = {"default": "#0072b2", "cir-flsqr": "#56b4e9", "FISTA": "#d55e00", "spgl1": "#777777"}


def solve(problem: Problem, **more) -> distflex.Result:
    return distflex.solve(problem.A, problem.b, sigma=problem.sigma, **problem.tables | more)


def curves(problem: Problem, default: distflex.Result) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    fixed = {"max_iterations": BUDGET // 2, "solver": {"stop_early": False}}
    runs = {"default": default, "cir-flsqr": solve(problem, method="cir-flsqr", **fixed)}
    found = {name: (run.history["products"], run.history["error"]) for name, run in runs.items()}
    if problem.group == 1:  # The peers have no group penalty.
        lasso = Lasso(problem)
        found["FISTA"] = lasso.fista_curve(default.summary["lambda"], BUDGET // 2)
        found["spgl1"] = lasso.spgl1_curve(BUDGET)
    return found


def to_reach(goal: float, products: np.ndarray, errors: np.ndarray) -> int | str:
    return (
        int(products[np.argmax(errors <= goal)])
        if errors.min() <= goal
        else f"no ({errors.min():.2g})"
    )


def rows(problems: list[Problem], panels) -> Iterator[list]:
    for problem, panel in zip(problems, panels, strict=False):
        default = solve(problem)
        found, limit = curves(problem, default), default.summary["error"]
        goal = problem.goal or 1.1 * limit
        for name, curve in found.items():
            panel.loglog(*curve, color=COLOURS[name], label=name)
        panel.axhline(goal, color="black", linewidth=0.5, linestyle="--")
        panel.set(title=problem.name, xlim=(10, BUDGET), ylim=(0.6 * min(limit, goal), 1.5))
        panel.tick_params(which="minor", labelleft=False)
        panel.set_visible(True)
        counts = [to_reach(goal, *found[name]) if name in found else None for name in COLOURS]
        yield [problem.name, goal, *counts, default.summary["products"], limit]


def report() -> None:
    figure = Figure(figsize=(14, 8), layout="constrained")
    panels = figure.subplots(3, 5).ravel()
    for panel in panels:
        panel.set_visible(False)
    header = ["Problem, noise", "Goal", *COLOURS, "Exact after", "Error there"]
    table(header, rows(reference_set() + tuning_set() + held_out(), panels))
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    figure.supxlabel("products with A or its transpose")
    figure.supylabel("relative error")
    figure.savefig("sparse.png", dpi=80)
