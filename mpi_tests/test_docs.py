"""The manual's commands and code run, and its tables and links match the product."""

import csv
import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import distflex
from distflex._examples import site_files
from distflex._job.job import Job
from distflex._job.schema import KEYS
from distflex._solvers.methods import METHODS
from mpi_tests.harness import ROOT, environment, finish, results, start
from tests.retrievals import Columns

PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md"))]
TUTORIAL = "docs/tutorials/towers.md"


def text(page):
    return (ROOT / page).read_text(encoding="utf-8")


def blocks(page, language):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", text(page))


def follow(page, folder, ranks):
    """Run a page's shell blocks, and then its Python. Returns what the Python printed."""
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    env = environment() | {"DISTFLEX_ROOT": str(ROOT), "PATH": path}
    script = "".join(blocks(page, "sh"))
    subprocess.run(["timeout", "300", "bash", "-ec", script], cwd=folder, env=env, check=True)
    done = finish(start(ranks, "-m", "mpi4py", "-c", "".join(blocks(page, "python")), cwd=folder))
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_tutorial_finds_its_leak(tmp_path):
    (tmp_path / "methane.toml").write_text(blocks(TUTORIAL, "toml")[0])
    assert follow(TUTORIAL, tmp_path, 0) == "52.25\n"
    rows = csv.DictReader((tmp_path / "leaks" / "anomalies.csv").read_text().splitlines())
    assert [float(value) for row in rows for value in (row["lat"], row["lon"])] == pytest.approx(
        [52.25, -0.6]
    )
    totals = results(tmp_path / "methane")[1]["totals"]
    assert results(tmp_path / "long")[1]["totals"]["all"] == pytest.approx(totals["all"], rel=1e-5)
    for line in re.findall(r"(?m)^    ((?:all|north|south)\S* .*)$", text(TUTORIAL)):
        name, *figures = line.split()
        assert list(totals[name].values())[3:] == pytest.approx(list(map(float, figures)), rel=1e-3)


def test_the_python_page_runs_on_two_ranks(tmp_path):
    follow("docs/reference/python.md", tmp_path, 2)
    assert results(tmp_path / "saved")[1]["status"] == "converged"


def test_the_image_tutorial_has_no_warning(tmp_path):
    assert "converged []" in follow("docs/tutorials/images.md", tmp_path, 0)


def test_the_cluster_guide_plans_a_job(tmp_path, capfd):
    follow("docs/how-to/cluster.md", tmp_path, 0)
    assert "peak memory per rank" in capfd.readouterr().out


def run_guide(name, folder, monkeypatch):
    """Run a how-to guide's Python, which makes its files, and then its job."""
    page = f"docs/how-to/{name}.md"
    monkeypatch.chdir(folder)
    exec("".join(blocks(page, "python")), {})
    (folder / "job.toml").write_text(blocks(page, "toml")[0])
    summary = distflex.run_job("job.toml", overrides=["output.figure=false"]).summary
    assert summary["status"] == "converged"
    return summary


@pytest.mark.parametrize(
    ("name", "entry"),
    [
        ("refused-file", "sites"),
        ("sectors", "sectors"),
        ("error-bars", "fit"),
        ("year", "coarsened"),
    ],
)
def test_a_guide_runs_on_the_sample_files(tmp_path, monkeypatch, name, entry):
    site_files.write_site_files(tmp_path, site_files.TUTORIAL)
    summary = run_guide(name, tmp_path, monkeypatch)
    assert summary[entry]
    assert summary["warnings"] == []


def test_the_guide_to_columns(tmp_path, monkeypatch):
    columns = Columns(tmp_path)
    columns.gosat()
    names = {"fp.nc": "column_footprints.nc", "x.nc": "gosat.nc", "edges.nc": "boundary.nc"}
    for made, wanted in names.items():
        (tmp_path / made).rename(tmp_path / wanted)
    assert run_guide("columns", tmp_path, monkeypatch)["warnings"] == []
    background = results(tmp_path / "job")[0]["background"]
    assert background == pytest.approx(columns.background[~columns.is_bad])


def test_the_guide_to_a_model_of_your_own(tmp_path, monkeypatch):
    assert run_guide("own-model", tmp_path, monkeypatch)["warnings"] == []
    follow("docs/how-to/own-model.md", tmp_path, 0)
    assert results(tmp_path / "running_mean")[1]["error"] < 0.1


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_jobs_are_valid_and_links_lead_somewhere(page):
    for block in blocks(page, "toml"):
        Job("page", ROOT, page.name).merge(tomllib.loads(block))
    for path, _, anchor in (link.partition("#") for link in re.findall(r"\]\((.*?)\)", text(page))):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or re.search(rf"(?mi)^#+ {anchor.replace('-', '.')}$", text(target)), (
            anchor
        )


def test_every_key_method_and_public_name_is_documented():
    page = text("docs/reference/job.md")
    page += text("docs/reference/files.md")  # It has the keys of [files].
    assert [key for key in KEYS if ".".join(key.split(".")[:2]) not in page] == []
    assert [key for key in KEYS if key.split(".")[-1] not in page] == []
    assert [
        name for name in METHODS if f"`{name}`" not in text("docs/explanation/methods.md")
    ] == []
    assert [
        name for name in distflex.__all__ if f"`{name}`" not in text("docs/reference/python.md")
    ] == []
