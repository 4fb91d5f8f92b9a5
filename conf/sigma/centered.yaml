# σ = u + λ·s·z / ‖z‖₁ with z = δ − u·Σδ: GRPO plus a correction that sums to 0.
_target_: rredcot.credit.sigma.Centered
strength: 1.0 # λ; 0 is GRPO.
min_norm: 1.0e-4 # A smaller norm, in nats for a δ in log space, gives uniform credit.
