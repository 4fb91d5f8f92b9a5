# @package _global_
# The paper's 4B run on 8 GPUs, of which 6 generate while 2 train. The paper's was synchronous.
defaults:
  - qwen3_4b_numina
  - override /rollout: vllm_async

rollout:
  server_gpus: 6
