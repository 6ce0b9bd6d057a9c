#!/bin/bash
# One job on one node.
#   sbatch slurm/one-node.sh JOB.toml [options of hpc-hops run]
# Options before the script's name override those below: sbatch --account=abc --ntasks=32 slurm/one-node.sh ...
#SBATCH --job-name=hops
#SBATCH --nodes=1
#SBATCH --ntasks=16
#SBATCH --mem-per-cpu=2G
#SBATCH --time=1:00:00
#SBATCH --output=%x-%j.out
#SBATCH --open-mode=append

# Load your site's modules and activate the environment here, unless you do so before sbatch.
export OMP_NUM_THREADS=1
# The ranks get what this script has loaded and set, also after sbatch --export=NONE.
export SLURM_EXPORT_ENV=ALL

# If sbatch was called inside another allocation, the variables inherited from it can make srun fail.
[[ -z ${SLURM_STEP_ID:-} ]] || unset "${!SLURM_CPU_BIND@}"
if [[ ${SLURM_MEM_PER_NODE:-} && ${SLURM_MEM_PER_CPU:-} ]]; then
    unset "SLURM_MEM_PER_$(scontrol show job "$SLURM_JOB_ID" | grep -q MinMemoryCPU= && echo NODE || echo CPU)"
fi

# --wait ends the other ranks 30 s after one has died. Add --mpi=pmix or pmi2 if it is not the site's default.
srun --kill-on-bad-exit=0 --wait=30 hpc-hops run "$@"
