# σ = l + u·(1 − Σl) with l = s·δ / ‖δ‖₁: the paper's L1 norm, and its Σσ = 1.
_target_: rredcot.credit.sigma.L1Conserving
min_norm: 1.0e-4 # A smaller norm, in nats for a δ in log space, gives uniform credit.
