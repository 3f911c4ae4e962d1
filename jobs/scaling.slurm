#!/usr/bin/env bash
# Strong and weak scaling on generated atmospheric problems, ending in a table.
#
#   sbatch --ntasks=256 jobs/scaling.slurm
#   DISTFLEX_RANKS="1 2 4" jobs/scaling.slurm --set solver.method=lsqr    # mpiexec, without Slurm
#
# Arguments after the script's name go to distflex. See docs/how-to/cluster.md.
#
#SBATCH --job-name=scaling
#SBATCH --ntasks=64
#SBATCH --exclusive
#SBATCH --time=02:00:00
#SBATCH --open-mode=append
#SBATCH --output=%x-%j.log

# Site settings. Load the modules that distflex was set up with here.
root=${DISTFLEX_ROOT:-$PWD}                        # the checkout
python=${DISTFLEX_PYTHON:-$root/.venv/bin/python}
pmi=${DISTFLEX_PMI:-}                              # default: pmix for Open MPI, else pmi2
mpiexec=${DISTFLEX_MPIEXEC:-$root/.venv/bin/mpiexec}  # used outside Slurm
output=${DISTFLEX_OUTPUT:-out/scaling}
read -ra counts <<<"${DISTFLEX_RANKS:-}"           # default: 1, 2, 4, ... and all there are
iterations=${DISTFLEX_ITERATIONS:-50}
strong_steps=${DISTFLEX_STEPS:-328}                # strong scaling: the whole problem
strong_observations=${DISTFLEX_OBSERVATIONS:-19156}
weak_steps=${DISTFLEX_WEAK_STEPS:-328}             # weak scaling: for each rank
weak_observations=${DISTFLEX_WEAK_OBSERVATIONS:-2400}

set -euo pipefail

say() { echo "scaling.slurm: $*"; }
refuse() { say "$*" >&2; exit 2; }

# The MPI library describes itself without being started.
uses_open_mpi() {
    MPI4PY_RC_INITIALIZE=0 "$python" -c \
        'from mpi4py import MPI; raise SystemExit("Open MPI" not in MPI.Get_library_version())'
}

launch() {
    local ranks=$1 nodes=${SLURM_JOB_NUM_NODES:-1}
    shift
    if [ -n "${SLURM_JOB_ID:-}" ]; then
        # Use no more nodes than it takes; srun would spread a small run over all of them.
        srun --mpi="$pmi" --kill-on-bad-exit=1 --ntasks="$ranks" \
            --nodes=$(((ranks * nodes + available - 1) / available)) "$@"
    else
        "$mpiexec" -n "$ranks" "$@"
    fi
}

table() {
    "$python" -IS - "$output" "$@" <<'PY'
import json, sys
from pathlib import Path

row = "{:<7}{:>6}{:>15}{:>13}{:>11}{:>13}{:>11}{:>9}{:>9}".format
print(row("kind", "ranks", "unknowns", "observations", "iterations", "s/iteration", "efficiency",
          "waiting", "MB/rank"))
first = {}
for name in sys.argv[2:]:
    kind = name.partition("-")[0]
    run = json.loads(Path(sys.argv[1], name, "summary.json").read_text())
    seconds = run["solve_seconds"] / max(run["iterations"], 1)
    cost = seconds * (run["ranks"] if kind == "strong" else 1)
    print(row(kind, run["ranks"], f"{run['unknowns']:,}", f"{run['observations']:,}",
              run["iterations"], f"{seconds:.4g}", f"{first.setdefault(kind, cost) / cost:.0%}",
              f"{run['seconds']['waiting'] / run['solve_seconds']:.0%}",
              f"{run['peak_memory_mb']:.0f}"))
PY
}

command -v "$python" >/dev/null ||
    refuse "there is no $python; start from the checkout, or set DISTFLEX_ROOT or DISTFLEX_PYTHON"
if [ -z "$pmi" ]; then
    if uses_open_mpi; then pmi=pmix; else pmi=pmi2; fi
fi
# nproc would obey OMP_NUM_THREADS.
available=${SLURM_NTASKS:-$(env -u OMP_NUM_THREADS nproc)}
if ((${#counts[@]} == 0)); then
    for ((ranks = 1; ranks < available; ranks *= 2)); do counts+=("$ranks"); done
    counts+=("$available")
fi
for number in "${counts[@]}" "$weak_steps" "$weak_observations"; do
    [[ $number =~ ^[1-9][0-9]*$ ]] || refuse "'$number' is not a positive whole number"
done

mkdir -p "$output"
finished=()
failure=0
for kind in strong weak; do
    for ranks in "${counts[@]}"; do
        steps=$strong_steps observations=$strong_observations
        if [ "$kind" = weak ]; then
            steps=$((weak_steps * ranks)) observations=$((weak_observations * ranks))
        fi
        name=$kind-$ranks
        say "$name: $steps steps, $observations observations"
        if launch "$ranks" "$python" -m distflex.run --example atmosphere-paper \
            --set example.steps="$steps" --set example.observations="$observations" \
            --set solver.max_iterations="$iterations" --set solver.stop_early=false \
            --set output.checkpoint_every=false --set output.figure=false \
            "$@" --output "$output/$name" --overwrite >"$output/$name.log" 2>&1; then
            finished+=("$name")
            rm -f "$output/$name/result.nc"
        else
            failure=$?
            say "$name ended with status $failure; $output/$name.log ends:" >&2
            tail -n 5 "$output/$name.log" >&2
            # A size may fail for want of memory alone, but a request to stop is for all of them.
            ((failure != 75)) || break 2
        fi
    done
done
table "${finished[@]}" | tee "$output/table.txt"
exit "$failure"
