# Divide each rollout's loss by its own length. This gives the paper's equation.
_target_: rredcot.training.objective.Objective
loss_type: grpo # TRL's name for the loss. Also cispo, sapo, luspo and vespo.
scale_rewards: group # Divide advantages by the SD of the group, of the batch, or by none.
max_token_weight: null # Cap a token's advantage at this multiple of |A|. The sum is kept.
supervised_weight: 0.0 # Add this much cross-entropy on the reference solutions. auto is the recommended weight.
supervised_decay_steps: null # If set, that weight falls in a line, to 0 at this step.
supervised_tokenwise: false # Weigh each of its tokens by p·(1 − p), as CHORD does.
