# σ = softmax(s·δ / τ). The paper's own-answer run.
_target_: rredcot.credit.sigma.Softmax
temperature: 1.0 # τ. The paper gives none.
min_norm: 1.0e-4 # A smaller norm, in nats for a δ in log space, gives uniform credit.
