"""The stored matrix's products, over the time in which the same ranks can read as many bytes as
its entries take from memory. Medians of nine rounds, each of which times them all in turn."""

import numpy as np

from .common import QUIET, ROOT, data_folder, loaded, on_ranks, seconds, table

BLOCKS = (8, 16)


def time_products(model) -> list[float]:
    size = model.values.nbytes + model.index.nbytes
    # Other memory is read before each timing, so that nothing is left in the caches.
    plain, other = np.ones(size // 8), np.ones(2**24)
    works = [lambda: plain @ plain]
    for k in (1, *BLOCKS):
        X, Y = (np.ones((layout.local_size, k)) for layout in (model.unknowns, model.data))
        works.append(lambda X=X, Y=Y: model.forward_block(X, Y))
        works.append(lambda X=X, Y=Y: model.adjoint_block(Y, X))
    took = np.array([[(other @ other, seconds(work))[1] for work in works] for _ in range(9)])
    stream, single = took[:, :1], took[:, 1:3].sum(axis=1)
    blocks = [took[:, 3 + 2 * i : 5 + 2 * i].sum(axis=1) / k / single for i, k in enumerate(BLOCKS)]
    speed = model.data.team.sum([size])[0] / np.median(stream) / 1e9
    ratios = [*np.median(took[:, 1:3] / stream, axis=0), *np.median(blocks, axis=1)]
    return [model.values.itemsize + model.index.itemsize, speed, *ratios]


def measure() -> dict:
    from distflex._examples import example_job
    from distflex._job.job import Job
    from distflex._operators.distribute import plan_matrix

    sample = Job.read(ROOT / "jobs" / "oco2.toml")
    sample.override(["smooth=false", "output=false"])
    paper = example_job("atmosphere-paper", [*QUIET, "example.footprint=3400"])
    found = {}
    for name, job in (("OCO-2 sample", sample), ("Generated footprints", paper)):
        with loaded(job) as (_, problem):
            found[name] = time_products(problem.A.model)
    with loaded(sample) as (inputs, _):
        team, cells = inputs.team, 114_563

        def entries():
            for row in range(team.rank, 800, team.size):
                rng = np.random.default_rng(row)
                seen = np.flatnonzero(rng.random(cells) < 0.5)
                yield np.full(len(seen), row), seen, rng.random(len(seen), np.float32)

        plan = plan_matrix(team, entries, 800, (cells,), 0, lambda: None)
        found["Half full, in float32"] = time_products(plan.build())
    return found


def report() -> None:
    data_folder("oco2")
    header = ["Matrix", "Ranks", "Bytes a nonzero", "Memory, GB/s", "A", "Aᵀ"]
    header += [f"A vector among {k}, of one alone" for k in BLOCKS]
    rows = ([name, n, *row] for n in (1, 2) for name, row in on_ranks(n, measure).items())
    table(header, rows)
