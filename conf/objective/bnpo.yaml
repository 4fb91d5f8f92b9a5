# Divide by the tokens in the micro-batch.
defaults: [grpo, _self_]
loss_type: bnpo # TRL's name for the normaliser.
