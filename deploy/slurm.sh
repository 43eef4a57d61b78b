#!/usr/bin/env bash
# sbatch deploy/slurm.sh MODEL [further flags of subreach check]
# Submit from a shared folder, with subreach on the PATH. A job that is requeued goes on from its last round, and so
# does a new one that is given the same --store. Set SUBREACH_HEAD if the others reach the first node by another name.
#SBATCH --job-name=subreach
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=1
#SBATCH --exclusive
#SBATCH --mem=0
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --signal=B:TERM@120
set -euo pipefail

head=${SLURMD_NODENAME:-$(hostname)}  # Slurm runs this script on the first node
address="${SUBREACH_HEAD:-$(hostname)}:$((20000 + SLURM_JOB_ID % 10000))"
RAY_AUTH_TOKEN=$(od -An -N32 -tx1 /dev/urandom | tr -d ' \n')
export RAY_AUTH_TOKEN RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0

# The head's cores are for solving, unless it is the only node.
head_cpus=$((SLURM_JOB_NUM_NODES > 1 ? 0 : SLURM_CPUS_ON_NODE))
# Without control groups, Slurm would lose sight of a Ray that runs in the background by itself.
ray start --head --port="${address##*:}" --num-cpus="$head_cpus" --include-dashboard=false --block &
trap 'kill $(jobs -p) 2>/dev/null || true; wait' EXIT
until ray health-check --address="$address" >/dev/null 2>&1; do kill -0 $!; sleep 1; done
if ((SLURM_JOB_NUM_NODES > 1)); then
    others=$((SLURM_JOB_NUM_NODES - 1))
    srun --nodes="$others" --ntasks="$others" --exclude="$head" --no-kill --kill-on-bad-exit=0 \
        ray start --address="$address" --block &
fi

store=(--store "subreach-$SLURM_JOB_ID")
for argument in "$@"; do
    if [[ $argument == --store || $argument == --store=* ]]; then store=(); fi
done

# The warning signal is passed on to subreach, which then prints its bounds.
subreach check "$@" --address "$address" "${store[@]}" --resume &
check=$!
trap 'kill "$check"; wait "$check"' TERM
wait "$check"
