# One Slurm job for each job of a sweep, with one task for each GPU. Needs the `slurm` extra.
defaults:
  - submitit_slurm

partition: null # Your cluster's.
nodes: 1 # For each job.
gpus_per_node: 4 # One rank is started for each, but for those of rollout=vllm_async's server.
tasks_per_node: ${hydra.launcher.gpus_per_node}
cpus_per_task: 8 # For each rank.
mem_gb: 256 # For each node.
timeout_min: 2880 # After this, run the same command with resume=true.
setup:
  - export SLURM_KILL_BAD_EXIT=1 # A rank that fails ends the job.
  - export SLURM_CPU_BIND=none # A vLLM server needs the cores of all the tasks that it replaces.
additional_parameters:
  signal: TERM@900 # Time to finish the step and save it.
