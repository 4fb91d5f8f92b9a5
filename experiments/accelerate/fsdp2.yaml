# Weights, gradients and the optimiser, sharded over the GPUs.
distributed_type: FSDP
mixed_precision: bf16
num_machines: 1
num_processes: 8
fsdp_config:
  fsdp_version: 2
  fsdp_auto_wrap_policy: TRANSFORMER_BASED_WRAP
  fsdp_reshard_after_forward: true
  fsdp_cpu_ram_efficient_loading: true
  fsdp_offload_params: false
  fsdp_activation_checkpointing: false # TRL switches on the model's own.
  fsdp_state_dict_type: FULL_STATE_DICT # Without it, final/ would be empty.
