#!/usr/bin/env bash
# An array that solves one problem for several values of a prior setting, each in its own directory.
#
#   sbatch jobs/sweep.slurm
#   DISTFLEX_KEY=sparse.lambda DISTFLEX_VALUES="1 3 10" sbatch --array=0-2 jobs/sweep.slurm
#
# Each task runs jobs/atmosphere.slurm, so it takes that script's settings and arguments, and
# requeues itself in the same way. See docs/how-to/cluster.md.
#
#SBATCH --job-name=sweep
#SBATCH --array=0-4
#SBATCH --ntasks=64
#SBATCH --time=12:00:00
#SBATCH --signal=USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --output=%x-%A_%a.log

# Site settings.
root=${DISTFLEX_ROOT:-$PWD}                        # the checkout
key=${DISTFLEX_KEY:-smooth.sigma}
read -ra values <<<"${DISTFLEX_VALUES:-0.25 0.5 1 2 4}"  # task N takes value N, from 0
output=${DISTFLEX_OUTPUT:-out/sweep}               # gets a folder KEY=VALUE for each

set -euo pipefail

refuse() { echo "sweep.slurm: $*" >&2; exit 2; }

task=${SLURM_ARRAY_TASK_ID:-}
count=${#values[@]}
range="--array=0-$((count - 1))"
[ -n "$task" ] || refuse "submit this script with sbatch $range"
((task < count)) || refuse "task $task has no value among the $count given; use $range"
# Slurm runs a copy of this script, so the other one is not beside it.
[ -f "$root/jobs/atmosphere.slurm" ] ||
    refuse "there is no $root/jobs/atmosphere.slurm; submit from the checkout, or set DISTFLEX_ROOT"
((${SLURM_ARRAY_TASK_COUNT:-$count} >= count)) ||
    echo "sweep.slurm: this array covers only some of the $count values; $range covers all" >&2

setting=$key=${values[task]}
export DISTFLEX_ROOT=$root DISTFLEX_OUTPUT=$output/${setting//\//_}
exec bash "$root/jobs/atmosphere.slurm" "$@" --set "$setting"
