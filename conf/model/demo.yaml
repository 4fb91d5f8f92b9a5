# @package _global_
# A 0.2M-parameter Llama, warmed up here on first use and then cached.
# It runs on one thread, unless OMP_NUM_THREADS is set.
model:
  _target_: rredcot.demo.model.DemoModel
  chains: 1 # The problems that it is warmed up on, as in dataset=demo.
  steps: 10 # Lines in each chain.
  slip_rate: 0.15 # The share of wrong steps in its warm-up, which RL is to remove.
  updates: 900 # The length of the warm-up.
  dtype: float32 # Of the weights.
  sampling: {temperature: 1.0, top_p: 1.0, top_k: 0} # For evaluation: as in training.

trainer: # What suits a model of this size.
  max_steps: 60
  learning_rate: 3.0e-4 # Higher rates learn faster, but some runs collapse, with GRPO too.
  per_device_train_batch_size: 32
  max_completion_length: 64
  gradient_checkpointing: false
