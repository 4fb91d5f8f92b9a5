# Divide by the tokens of the whole update, on all ranks.
defaults: [grpo, _self_]
loss_type: dapo # TRL's name for the normaliser.
