# @package _global_
# The paper's 4B run, but asynchronous. Half the GPUs generate while the others train: 4 of 8, or
# one of two nodes. For much longer rollouts, task=plan names rollout.server_gpus=6 of 8.
defaults:
  - qwen3_4b_numina
  - override /rollout: vllm_async
