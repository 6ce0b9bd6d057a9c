#!/bin/bash
# Many nodes. The program forms groups of ranks by itself, each with its own copy of the matrix, and hands them samples
# of the disorder, frequencies or start vectors.
#   sbatch slurm/many-nodes.sh JOB.toml [options of hpc-hops run]
#SBATCH --job-name=hops
#SBATCH --nodes=8
#SBATCH --ntasks-per-node=32
#SBATCH --mem-per-cpu=2G
#SBATCH --time=4:00:00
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

# HOPS_GROUPS, if it is set, overrides the program's choice.
srun --kill-on-bad-exit=0 --wait=30 hpc-hops run ${HOPS_GROUPS:+--set solver.groups="$HOPS_GROUPS"} "$@"
