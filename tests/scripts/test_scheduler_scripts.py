"""The scripts of jobs/, against stand-in schedulers. scripts/slurm-trial uses a real Slurm."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from mpi4py import MPI

ROOT = Path(__file__).resolve().parents[2]

# Records its arguments. As a launcher, it then plays the next run that the test has laid out.
STAND_IN = r"""#!/usr/bin/env bash
name=${0##*/}
(IFS=$'\t'; echo "$name$IFS$*") >>"$STAGE/calls"
case $name in scontrol | qsub) exit "${REFUSAL:-0}" ;; esac
run=$STAGE/run-$(grep -cE '^(srun|mpiexec)' "$STAGE/calls")
while [ "$1" != --output ]; do shift || exit 99; done
if [ -f "$run.json" ]; then mkdir -p "$2" && cp "$run.json" "$2/summary.json"; fi
exit "$(cat "$run.status")"
"""


class Cluster:
    """Runs a copy of a script from a spool folder, as the schedulers do."""

    def __init__(self, folder):
        self.stage, self.work = folder / "stage", folder / "my work"
        self.stage.mkdir()
        self.work.mkdir()
        (self.work / "jobs").symlink_to(ROOT / "jobs")
        for name in ("srun", "scontrol", "qsub", "mpiexec"):
            (self.stage / name).write_text(STAND_IN)
            (self.stage / name).chmod(0o755)
        (self.stage / "nodes").write_text("localhost\n" * 3)
        (self.stage / "calls").touch()
        self.planned = 0
        self.install_mpi("MPICH Version: 4.0.2")

    def install_mpi(self, description):
        """A stand-in for mpi4py, which also loads faster than the real one."""
        (self.stage / "mpi4py.py").write_text(
            f"class MPI:\n    Get_library_version = lambda: {description!r}\n"
        )

    def plan(self, status, summary=None):
        self.planned += 1
        (self.stage / f"run-{self.planned}.status").write_text(str(status))
        if summary is not None:
            text = summary if isinstance(summary, str) else json.dumps(summary)
            (self.stage / f"run-{self.planned}.json").write_text(text)

    def start(self, script, *arguments, **settings):
        environment = {
            "PATH": f"{self.stage}{os.pathsep}{os.environ['PATH']}",
            "LD_LIBRARY_PATH": os.environ.get("LD_LIBRARY_PATH"),
            "STAGE": self.stage,
            "PYTHONPATH": self.stage,
            "DISTFLEX_PYTHON": sys.executable,
            "DISTFLEX_MPIEXEC": "mpiexec",
        }
        is_pbs = script.endswith(".pbs")
        if is_pbs:
            environment |= {"PBS_O_WORKDIR": self.work, "PBS_NODEFILE": self.stage / "nodes"}
        else:
            environment |= {"SLURM_JOB_ID": 41}
        if script == "sweep.slurm":
            environment |= {"SLURM_ARRAY_JOB_ID": 41, "SLURM_ARRAY_TASK_ID": 1}
        return subprocess.run(
            [shutil.copy(ROOT / "jobs" / script, self.stage / "spooled"), *arguments],
            cwd=self.stage if is_pbs else self.work,
            env={k: str(v) for k, v in (environment | settings).items() if v is not None},
            capture_output=True,
            text=True,
            timeout=60,
        )

    def calls(self, *names):
        lines = [line.split("\t") for line in (self.stage / "calls").read_text().splitlines()]
        return [words[1:] for words in lines if words[0] in names]

    @property
    def launches(self):
        return self.calls("srun", "mpiexec")

    @property
    def requeues(self):
        return self.calls("scontrol", "qsub")


@pytest.fixture
def cluster(tmp_path):
    return Cluster(tmp_path)


@pytest.fixture(params=["atmosphere.slurm", "sweep.slurm", "atmosphere.pbs"])
def script(request):
    return request.param


def stopped(products, extra=0):
    return {"status": "interrupted", "products": products, "extra_products": extra}


def values(words, flag):
    return [words[at + 1] for at, word in enumerate(words) if word == flag]


def test_shell_scripts_pass_shellcheck():
    def is_shell(path):
        with path.open("rb") as file:
            return path.suffix == ".sh" or re.match(rb"#!.*\b(ba)?sh\b", file.readline())

    files = [path for name in ("jobs", "scripts", ".ci") for path in (ROOT / name).rglob("*")]
    scripts = [path for path in files if path.is_file() and is_shell(path)]
    assert {"setup", "slurm-trial", "atmosphere.pbs"} <= {path.name for path in scripts}
    shellcheck = shutil.which("shellcheck", path=Path(sys.executable).parent) or "shellcheck"
    done = subprocess.run([shellcheck, "-x", *scripts], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_requeues_while_the_solve_or_the_totals_advance(cluster, script):
    for count, summary in enumerate([stopped(9), stopped(10), stopped(10, extra=3)], 1):
        cluster.plan(75, summary)
        assert cluster.start(script).returncode == 0
        assert len(cluster.requeues) == count
    assert all("--resume" in words for words in cluster.launches)


def test_requeues_a_stalled_run_only_if_it_saved_more(cluster, script):
    """A stalled run writes no summary. Here its launcher leaves a checkpoint, the first time."""
    leave = (
        'mkdir -p "$2/checkpoints/1"; echo \'{"iteration": 5}\' >"$2/checkpoints/1/manifest.json"'
    )
    for name in ("srun", "mpiexec"):
        (cluster.stage / name).write_text(STAND_IN.replace('exit "$(cat', f'{leave}\nexit "$(cat'))
    for status in (0, 75):
        cluster.plan(75)
        assert cluster.start(script).returncode == status
        assert len(cluster.requeues) == 1


@pytest.mark.parametrize("status", [0, 1, 2])
def test_no_requeue_after_the_end_or_an_error(cluster, script, status):
    cluster.plan(status, stopped(10))
    assert cluster.start(script).returncode == status
    assert not cluster.requeues


@pytest.mark.parametrize("summary", [None, stopped(10, 2), stopped(8, 2), '{"products": 9'])
def test_no_second_requeue_without_progress(cluster, script, summary):
    cluster.plan(75, stopped(10, 2))
    cluster.plan(75, summary)
    cluster.start(script)
    done = cluster.start(script)
    assert (done.returncode, len(cluster.requeues)) == (75, 1)
    assert "without progress" in done.stderr


def test_no_requeue_if_the_first_start_never_got_past_loading(cluster, script):
    cluster.plan(75, {"status": "interrupted", "products": 0})
    assert cluster.start(script).returncode == 75
    assert not cluster.requeues


def test_a_refused_requeue_is_reported(cluster, script):
    cluster.plan(75, stopped(10))
    done = cluster.start(script, REFUSAL=1)
    assert done.returncode == 75
    assert "submit again" in done.stderr


def test_killed_ranks_are_requeued_only_if_that_start_had_stopped_cleanly(cluster):
    cluster.plan(137, stopped(10))
    cluster.plan(137)
    cluster.plan(137, stopped(20) | {"status": "converged"})
    assert [cluster.start("atmosphere.slurm").returncode for _ in range(3)] == [0, 137, 137]
    assert cluster.requeues == [["requeue", "41"]]


def test_the_problem_is_the_example_or_a_job_file(cluster, script):
    cluster.plan(0)
    cluster.plan(0)
    cluster.start(script)
    cluster.start(script, DISTFLEX_JOB="my job.toml")
    default, chosen = cluster.launches
    assert values(default, "--example") == ["atmosphere-paper"]
    assert values(chosen, "distflex.run") == ["my job.toml"]
    assert "--example" not in chosen


@pytest.mark.parametrize(
    ("name", "arguments", "settings", "remedy"),
    [
        ("atmosphere.slurm", [], {"SLURM_JOB_ID": None}, "sbatch"),
        ("atmosphere.slurm", [], {"DISTFLEX_PYTHON": None}, "DISTFLEX_ROOT"),
        ("atmosphere.slurm", ["--output=there"], {}, "DISTFLEX_OUTPUT"),
        ("atmosphere.pbs", [], {"PBS_NODEFILE": None}, "qsub"),
        ("atmosphere.pbs", [], {"DISTFLEX_OPTIONS": "--output there"}, "DISTFLEX_OUTPUT"),
        ("atmosphere.pbs", [], {"DISTFLEX_SCRIPT": "missing.pbs"}, "DISTFLEX_SCRIPT"),
        ("sweep.slurm", [], {"SLURM_ARRAY_TASK_ID": 5}, "--array=0-4"),
        ("sweep.slurm", [], {"DISTFLEX_ROOT": "elsewhere"}, "DISTFLEX_ROOT"),
        ("scaling.slurm", [], {"DISTFLEX_RANKS": "1,2"}, "whole number"),
    ],
)
def test_wrong_settings_are_refused_before_launching(cluster, name, arguments, settings, remedy):
    done = cluster.start(name, *arguments, **settings)
    assert (done.returncode, cluster.launches) == (2, [])
    assert remedy in done.stderr


def test_each_task_of_a_sweep_has_its_own_value_directory_and_requeue(cluster):
    sweep = {"DISTFLEX_KEY": "sparse.p", "DISTFLEX_VALUES": "0.5 1"}
    for task in (0, 1):
        cluster.plan(75, stopped(10))
        cluster.start("sweep.slurm", "--set", "sparse.p=2", SLURM_ARRAY_TASK_ID=task, **sweep)
    for words, setting in zip(cluster.launches, ["sparse.p=0.5", "sparse.p=1"], strict=True):
        assert values(words, "--set") == ["sparse.p=2", setting]
        assert values(words, "--output") == [f"out/sweep/{setting}"]
    assert cluster.requeues == [["requeue", "41_0"], ["requeue", "41_1"]]


def test_pbs_limits_the_time_and_hands_its_settings_on(cluster):
    cluster.plan(75, stopped(10))
    cluster.start("atmosphere.pbs", DISTFLEX_MAX_TIME="50:00", DISTFLEX_QSUB="-q long")
    (launch,), (qsub,) = cluster.launches, cluster.requeues
    assert (values(launch, "-n"), values(launch, "--max-time")) == (["3"], ["50:00"])
    assert {"DISTFLEX_MAX_TIME", "DISTFLEX_QSUB"} <= set(values(qsub, "-v")[0].split(","))
    assert values(qsub, "-q") == ["long"]
    assert Path(qsub[-1]).read_text() == (ROOT / "jobs/atmosphere.pbs").read_text()
    assert (cluster.work / "out/atmosphere-paper/summary.json").exists()


@pytest.mark.parametrize("name", ["atmosphere.slurm", "sweep.slurm", "scaling.slurm"])
@pytest.mark.parametrize(
    ("library", "chosen", "expected"),
    [
        ("MPICH Version: 4.0.2", None, "pmi2"),
        ("Open MPI v5.0.3, package: Open MPI", None, "pmix"),
        ("Open MPI v5.0.3, package: Open MPI", "pmix_v4", "pmix_v4"),
    ],
)
def test_srun_speaks_the_protocol_of_the_mpi_library(cluster, name, library, chosen, expected):
    cluster.install_mpi(library)
    cluster.plan(75)
    cluster.start(name, DISTFLEX_PMI=chosen)
    assert cluster.launches[0][0] == f"--mpi={expected}"


def test_the_real_mpi4py_is_recognised(cluster):
    cluster.plan(0)
    done = cluster.start("atmosphere.slurm", PYTHONPATH=os.environ.get("PYTHONPATH"))
    expected = "pmix" if MPI.get_vendor()[0] == "Open MPI" else "pmi2"
    assert (done.stderr, cluster.launches[0][0]) == ("", f"--mpi={expected}")


def test_pbs_gives_open_mpi_the_nodes_and_the_search_paths(cluster):
    cluster.plan(0)
    cluster.plan(0)
    cluster.start("atmosphere.pbs")
    cluster.install_mpi("Open MPI v4.1.4, package: Debian OpenMPI")
    cluster.start("atmosphere.pbs", LD_LIBRARY_PATH=None, PETSC_DIR="/opt/petsc")
    mpich, open_mpi = cluster.launches
    assert mpich[:3] == ["-n", "3", sys.executable]
    assert values(open_mpi, "--hostfile") == [str(cluster.stage / "nodes")]
    assert values(open_mpi, "-x") == ["PATH", "PYTHONPATH", "PETSC_DIR"]


def timed(ranks, seconds):
    sizes = {"ranks": ranks, "unknowns": 1000, "observations": 30, "iterations": 10}
    return sizes | {"solve_seconds": seconds, "seconds": {"waiting": 1}, "peak_memory_mb": 200.2}


def table(cluster):
    _, *lines = (cluster.work / "out/scaling/table.txt").read_text().splitlines()
    return [" ".join(words[:2] + words[5:]) for words in map(str.split, lines)]


def test_scaling_without_slurm_tabulates_efficiency(cluster):
    for ranks, seconds in ((2, 20), (8, 10), (2, 4), (8, 5)):
        cluster.plan(0, timed(ranks, seconds))
    done = cluster.start("scaling.slurm", SLURM_JOB_ID=None, DISTFLEX_RANKS="2 8")
    assert done.returncode == 0
    assert table(cluster) == [
        "strong 2 2 100% 5% 200",
        "strong 8 1 50% 10% 200",
        "weak 2 0.4 100% 25% 200",
        "weak 8 0.5 80% 20% 200",
    ]
    assert [values(words, "--set")[:2] for words in cluster.calls("mpiexec")] == [
        [f"example.steps={steps}", f"example.observations={observations}"]
        for steps, observations in ((328, 19156), (328, 19156), (656, 4800), (2624, 19200))
    ]


def test_scaling_packs_ranks_on_the_fewest_nodes(cluster):
    for ranks in (1, 2, 4, 6) * 2:
        cluster.plan(0, timed(ranks, 1))
    cluster.start("scaling.slurm", SLURM_NTASKS=6, SLURM_JOB_NUM_NODES=3)
    assert [words[2:4] for words in cluster.calls("srun")] == 2 * [
        [f"--ntasks={ranks}", f"--nodes={nodes}"]
        for ranks, nodes in ((1, 1), (2, 1), (4, 2), (6, 3))
    ]


def test_scaling_skips_a_failed_size_and_ends_when_stopped(cluster):
    cluster.plan(1, timed(1, 1))
    cluster.plan(0, timed(2, 10))
    cluster.plan(75, timed(1, 1))
    assert cluster.start("scaling.slurm", SLURM_NTASKS=2).returncode == 75
    assert table(cluster) == ["strong 2 1 100% 10% 200"]
    assert len(cluster.launches) == 3
