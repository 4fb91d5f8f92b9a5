# @package _global_
# A pretrained model on real data, small enough for a CPU. It solves about 1% of GSM8K, so the
# verifier would give almost no gradient; the probability reward does.
defaults:
  - override /model: smollm2
  - override /dataset: gsm8k
  - override /reward: probability
  - override /rollout: vllm

segmenter:
  max_segments: 4
traces:
  every: 5
trainer:
  max_steps: 20
  learning_rate: 1.0e-5
  per_device_train_batch_size: 4
  gradient_accumulation_steps: 2
  max_completion_length: 96
  gradient_checkpointing: false
  bf16: true
