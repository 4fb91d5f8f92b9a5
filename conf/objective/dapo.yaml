# Divide by the tokens of the whole update, on all ranks. +experiment=dapo has the rest of DAPO.
defaults: [grpo, _self_]
loss_type: dapo # TRL's name for the normaliser.
