"""100 iterations on the OCO-2 footprints with p = 1, against bare PETSc products on the same
balanced matrix. Medians of five rounds; each round times every solver beside the bare products."""

import numpy as np

from .common import QUIET, ROOT, data_folder, loaded, on_ranks, seconds, table

ITERATIONS, ROUNDS = 100, 5
OURS = {
    "lo-cir": ["sparse.p=1"],
    "cir-flsqr": ["sparse.p=1", "solver.max_basis=20"],
    "lsqr": [],
}
ACCOUNTS = ("products", "basis", "projected", "waiting")


def job(method: str):
    from distflex._job.job import Job

    found = Job.read(ROOT / "jobs" / "oco2.toml")
    found.override(
        ["smooth=false", "output=false", *QUIET, f"solver.method={method}", *OURS[method]]
    )
    found.override([f"solver.max_iterations={ITERATIONS}", "solver.stop_early=false"])
    return found


def our_seconds(problem, settings) -> tuple[float, dict]:
    """For one product, and where the time went."""
    from distflex._results.screen import Screen
    from distflex._run.supervisor import Options, Supervisor
    from distflex._solvers.loop import iterate, make_space

    team, problem.A.products = problem.A.team, 0
    team.clock.seconds.clear()
    supervisor = Supervisor(team, Options(), False, Screen(False))
    took = seconds(lambda: iterate(make_space(problem, settings), supervisor))
    shares = team.sum([team.clock.seconds[name] for name in ACCOUNTS]) / team.size / took
    return took / problem.A.products, dict(zip(ACCOUNTS, shares.tolist(), strict=True))


def measure() -> dict:
    from scipy.sparse.linalg import lsqr

    from distflex._job.choices import choose_settings

    from . import peers

    with loaded(job("lo-cir")) as (inputs, problem):
        model, data, found, split = problem.A.model, problem.A.data, {}, {}
        rows, transpose = peers.own_rows(model), peers.petsc_transpose(model)
        shell = transpose.__class__().createTranspose(transpose)
        others = {
            "PyLops-MPI FISTA": lambda: peers.mpi_fista(rows, data.gather(problem.b), ITERATIONS),
            "PETSc LSQR": lambda: peers.petsc_lsqr(shell, problem.b, ITERATIONS),
        }
        if inputs.team.size == 1:
            exact = {"atol": 0, "btol": 0, "conlim": 0, "iter_lim": ITERATIONS}
            others["SciPy LSQR"] = lambda: lsqr(rows.T, problem.b, **exact)
        for _ in range(ROUNDS):
            for name in [*OURS, *others]:
                bare = peers.bare_seconds(transpose, ITERATIONS // 2)
                if name in OURS:
                    settings = choose_settings(job(name), data.size, model.unknowns.size, True, [])
                    took, split[name] = our_seconds(problem, settings)
                else:
                    took = seconds(others[name]) / (2 * ITERATIONS)
                found.setdefault("bare products", []).append((bare, 1.0))
                found.setdefault(name, []).append((took, took / bare))
    return {
        "times": {name: np.median(v, axis=0).tolist() for name, v in found.items()},
        "split": split,
    }


def report() -> None:
    data_folder("oco2")
    one, two = (on_ranks(ranks, measure) for ranks in (1, 2))
    rows = []
    for name, (took, ratio) in one["times"].items():
        both = two["times"].get(name)
        rows.append(
            [
                name,
                2e3 * took,
                ratio,
                *([2e3 * both[0], both[1], took / both[0]] if both else [None] * 3),
            ]
        )
    table(
        ["Solver", "1 rank: ms an iteration", "× bare", "2 ranks: ms", "× bare", "Speed-up"], rows
    )
    shares = (
        [name, *(f"{part:.0%}" for part in parts.values())] for name, parts in two["split"].items()
    )
    table(["Time on 2 ranks", *ACCOUNTS], shares)
