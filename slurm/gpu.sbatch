#!/usr/bin/env bash
# A campaign on several GPU nodes, with one rank per GPU.
#   sbatch --account=... --partition=... slurm/gpu.sbatch CAMPAIGN.toml FOLDER [more flags of soet run]
# Activate the environment that has soet first; the job inherits it. See docs/clusters.md.
#SBATCH --job-name=soet
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-task=1
#SBATCH --cpus-per-task=2
#SBATCH --mem-per-gpu=32G
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
set -u

srun soet run "${1:?give a campaign file}" -o "${2:?give a results folder}" --device gpu "${@:3}"
status=$?

# Status 3 means that the early signal came, and that the same command resumes. A cancelled job ends before this line.
if ((status == 3 && ${SLURM_RESTART_COUNT:-0} < ${SOET_MOST_REQUEUES:-20})); then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
