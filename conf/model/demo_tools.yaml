# @package _global_
# A 0.2M-parameter Llama that can call one tool, warmed up here on first use and then cached.
model:
  _target_: rredcot.demo.model.TrailModel
  updates: 600 # The length of the warm-up.
  dtype: float32 # Of the weights.
  sampling: {temperature: 1.0, top_p: 1.0, top_k: 0} # For evaluation: as in training.

trainer: # What suits a model of this size.
  max_steps: 32
  learning_rate: 5.7e-4
  per_device_train_batch_size: 32
  max_completion_length: 96
  gradient_checkpointing: false
