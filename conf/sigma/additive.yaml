# Advantage = A·u + λ·δ / ‖δ‖₁. It also teaches in groups whose rewards are all equal.
_target_: rredcot.credit.sigma.Additive
strength: 1.0 # λ
min_norm: 1.0e-4 # A smaller norm, in nats for a δ in log space, gives uniform credit.
