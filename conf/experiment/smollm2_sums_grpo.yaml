# @package _global_
# The sums with plain GRPO, tuned in rate, group and batch. Arms are compared on top of this one.
defaults:
  - override /model: smollm2
  - override /dataset: arithmetic
  - override /estimator: none
  - override /objective: dr_grpo
  - override /rollout: vllm
  - override /eval: arithmetic

model:
  dtype: fastest
  lora: {rank: 16}
  sampling: {temperature: 1.0} # Evaluation samples as training does.
  prompt: {user: "{problem}"}
  cues: {answer: "Answer: \\boxed{"}
  # The examples are in no split that is trained or evaluated on. What precedes the problem is 128
  # tokens: vLLM shares only whole blocks, and computes the rest anew for each rollout.
  chat_template: |
    <|im_start|>user
    Work out each sum, step by step.<|im_end|>
    <|im_start|>assistant
    Q: 7 + 8 - 5
    A:
    7 + 8 = 15
    15 - 5 = 10
    Answer: \boxed{10}<|im_end|>
    Q: 1 - 2 + 7 - 3 + 4
    A:
    1 - 2 = -1
    -1 + 7 = 6
    6 - 3 = 3
    3 + 4 = 7
    Answer: \boxed{7}<|im_end|>
    Q: {{ messages[0].content }}
    A:{{ "\n" }}
prompts_per_step: 4
trainer:
  max_steps: 50
  learning_rate: 2.5e-4
  num_generations: 8
  per_device_train_batch_size: 16
  max_completion_length: 56 # The longest right solution takes about 50 tokens.
  gradient_checkpointing: false
  save_steps: 10
  save_total_limit: 1
