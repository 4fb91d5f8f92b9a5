# Ours: GRPO with a positive, bounded weight for each segment. It keeps the rollout's total.
_target_: rredcot.credit.sigma.Bounded
max_weight: 5.0 # A token gets between A / max_weight and A × max_weight; 1 is GRPO.
temperature: 0.5 # A δ that varies by much less than this gives GRPO.
min_norm: 1.0e-4 # A smaller norm of δ gives uniform credit.
