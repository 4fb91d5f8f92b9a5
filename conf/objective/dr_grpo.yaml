# Divide by the maximum length.
defaults: [grpo, _self_]
loss_type: dr_grpo # TRL's name for the normaliser.
scale_rewards: none # Dr. GRPO does not divide by the group's SD.
