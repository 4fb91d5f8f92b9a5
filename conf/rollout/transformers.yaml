# Generate with the trainer's own model. It works everywhere, and is slow for real models.
_target_: rredcot.rollout.backends.Transformers
batch_size: 128 # Sequences at once, for evaluation and Monte Carlo values.
