#!/bin/bash
# A parameter scan as a job array: task i sets KEY to the i-th value and writes JOB-i.h5, counting from 0.
#   sbatch --array=0-3 slurm/scan.sh JOB.toml bath.temperature 77 150 225 300
#SBATCH --job-name=hops-scan
#SBATCH --nodes=1
#SBATCH --ntasks=4
#SBATCH --mem-per-cpu=2G
#SBATCH --time=0:30:00
#SBATCH --output=%x-%A_%a.out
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

job=${1:?give a job file, a key and its values}
key=${2:?give a key and its values}
values=("${@:3}")
task=${SLURM_ARRAY_TASK_ID:?submit with --array=0-$((${#values[@]} - 1))}
value=${values[task]:?there is no value for this task}
name=${job##*/}

srun --kill-on-bad-exit=0 --wait=30 \
    hpc-hops run --set "$key=$value" -o "./${name%.*}-$task.h5" -- "$job"
