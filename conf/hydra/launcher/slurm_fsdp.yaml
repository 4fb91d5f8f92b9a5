# As `slurm`, with the model and its optimiser sharded as in experiments/accelerate/fsdp2.yaml.
defaults:
  - slurm

setup:
  - export SLURM_KILL_BAD_EXIT=1 SLURM_CPU_BIND=none
  - export ACCELERATE_USE_FSDP=true FSDP_VERSION=2 FSDP_AUTO_WRAP_POLICY=TRANSFORMER_BASED_WRAP
  - export FSDP_RESHARD_AFTER_FORWARD=true FSDP_STATE_DICT_TYPE=FULL_STATE_DICT
