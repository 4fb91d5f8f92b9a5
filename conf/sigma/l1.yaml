# σ = s·δ / ‖δ‖₁, where s is the sign of A. It does not sum to 1, and can reverse a rollout.
_target_: rredcot.credit.sigma.L1
min_norm: 1.0e-4 # A smaller norm, in nats for a δ in log space, gives uniform credit.
