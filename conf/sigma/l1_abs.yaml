# σ = |δ| / ‖δ‖₁: the reading of the paper's L1 norm that sums to 1.
_target_: rredcot.credit.sigma.L1Abs
min_norm: 1.0e-4 # A smaller norm, in nats for a δ in log space, gives uniform credit.
