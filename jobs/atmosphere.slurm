#!/usr/bin/env bash
# The atmospheric inversion on 64 ranks. It requeues itself until the run is finished.
#
#   sbatch jobs/atmosphere.slurm
#   DISTFLEX_JOB=my.toml sbatch --ntasks=256 jobs/atmosphere.slurm --set solver.max_iterations=500
#
# Arguments after the script's name go to distflex. See docs/how-to/cluster.md.
#
#SBATCH --job-name=atmosphere
#SBATCH --ntasks=64
#SBATCH --time=12:00:00
# The warning must leave time for an iteration and a checkpoint. With B: it would miss the ranks.
#SBATCH --signal=USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --output=%x-%j.log

# Site settings. Load the modules that distflex was set up with here.
root=${DISTFLEX_ROOT:-$PWD}                        # the checkout
python=${DISTFLEX_PYTHON:-$root/.venv/bin/python}
pmi=${DISTFLEX_PMI:-}                              # default: pmix for Open MPI, else pmi2
job=${DISTFLEX_JOB:-}                              # a job file; without one, the example
example=${DISTFLEX_EXAMPLE:-atmosphere-paper}
output=${DISTFLEX_OUTPUT:-out/$(basename "${job:-$example}" .toml)}

set -euo pipefail

say() { echo "atmosphere.slurm: $*"; }
refuse() { say "$*" >&2; exit 2; }

# The MPI library describes itself without being started.
uses_open_mpi() {
    MPI4PY_RC_INITIALIZE=0 "$python" -c \
        'from mpi4py import MPI; raise SystemExit("Open MPI" not in MPI.Get_library_version())'
}

# A count that grows with the work that is saved, and the run's status. A stalled run writes no
# summary, so its checkpoints count too.
progress() {
    "$python" -IS - "$output" <<'PY'
import json, pathlib, sys
folder = pathlib.Path(sys.argv[1])
def read(path):
    try:
        return json.loads(path.read_bytes())
    except (OSError, ValueError):
        return {}
summary = read(folder / "summary.json")
saved = [read(path).get("iteration", 0) for path in folder.glob("checkpoints/*/manifest.json")]
count = summary.get("products", 0) + summary.get("extra_products", 0) + max(saved, default=0)
print(count, "stalled" if any(folder.glob(".ranks-*/stalled-*")) else summary.get("status", "unknown"))
PY
}

[ -n "${SLURM_JOB_ID:-}" ] || refuse "submit this script with sbatch"
command -v "$python" >/dev/null ||
    refuse "there is no $python; submit from the checkout, or set DISTFLEX_ROOT or DISTFLEX_PYTHON"
if [ -z "$pmi" ]; then
    if uses_open_mpi; then pmi=pmix; else pmi=pmi2; fi
fi
[[ " $* " != *" --output"[\ =]* ]] || refuse "set DISTFLEX_OUTPUT instead of passing --output"
if [ -n "$job" ]; then problem=("$job"); else problem=(--example "$example"); fi
# One task of an array has the array's own id, which would requeue them all.
id=$SLURM_JOB_ID
[ -z "${SLURM_ARRAY_TASK_ID:-}" ] || id=${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID

say "start $((${SLURM_RESTART_COUNT:-0} + 1)) of job $id, in $output, at $(date '+%F %T')"
read -r before _ < <(progress)
status=0
srun --mpi="$pmi" --kill-on-bad-exit=1 \
    "$python" -m distflex.run "${problem[@]}" "$@" --output "$output" --resume || status=$?
read -r after state < <(progress)

# Once one rank has exited with 75, srun kills those still exiting, and may report that instead.
if ((status > 128 && after > before)) && [[ $state =~ ^(interrupted|stalled)$ ]]; then status=75; fi

if ((status == 0)); then
    say "finished"
elif ((status != 75)); then
    say "failed with status $status; not requeued" >&2
    exit "$status"
elif ((after <= before)); then
    say "stopped without progress; not requeued. Ask for more time or more ranks." >&2
    exit 75
else
    say "stopped; requeueing"
    scontrol requeue "$id" || { say "could not requeue; submit again to continue" >&2; exit 75; }
fi
