#!/bin/bash
# A run that is longer than the time limit: it writes a checkpoint on Slurm's warning, and queues itself again.
#   sbatch slurm/requeue.sh JOB.toml [options of hpc-hops run]
#SBATCH --job-name=hops
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=32
#SBATCH --mem-per-cpu=2G
#SBATCH --time=12:00:00
#SBATCH --output=%x-%j.out
#SBATCH --open-mode=append
#SBATCH --requeue
# The ranks get SIGUSR1 this many seconds before the limit. Allow for one step and for writing the checkpoint.
#SBATCH --signal=USR1@300

# Load your site's modules and activate the environment here, unless you do so before sbatch.
export OMP_NUM_THREADS=1
# The ranks get what this script has loaded and set, also after sbatch --export=NONE.
export SLURM_EXPORT_ENV=ALL

# If sbatch was called inside another allocation, the variables inherited from it can make srun fail.
[[ -z ${SLURM_STEP_ID:-} ]] || unset "${!SLURM_CPU_BIND@}"
if [[ ${SLURM_MEM_PER_NODE:-} && ${SLURM_MEM_PER_CPU:-} ]]; then
    unset "SLURM_MEM_PER_$(scontrol show job "$SLURM_JOB_ID" | grep -q MinMemoryCPU= && echo NODE || echo CPU)"
fi

# --resume starts afresh where there is no checkpoint. With --kill-on-bad-exit=1, exit code 75 could be lost.
srun --kill-on-bad-exit=0 --wait=30 hpc-hops run --resume "$@"
status=$?

# 75 means "stopped with a checkpoint". The limit on restarts protects your computing budget.
if ((status == 75 && ${SLURM_RESTART_COUNT:-0} < 20)); then
    # One task of a job array has the array's own number. Without its index, all tasks would be requeued.
    self=$SLURM_JOB_ID
    [[ $self != "${SLURM_ARRAY_JOB_ID:-}" ]] || self+=_$SLURM_ARRAY_TASK_ID
    scontrol requeue "$self"
fi
exit "$status"
