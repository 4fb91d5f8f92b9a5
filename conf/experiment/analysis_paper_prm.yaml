# @package _global_
# The paper's PRM study. Add analysis.prm.trust_remote_code=true to let the PRM's own code run.
defaults:
  - override /model: r1_distill_7b
  - override /dataset: open_rs
  - override /rollout: vllm
  - override /analysis: prm

task: analysis
model: {dtype: bfloat16}
dataset: {limit: 100}
trainer: {max_completion_length: 3072} # Ours: the PRM reads 4,096 tokens.
