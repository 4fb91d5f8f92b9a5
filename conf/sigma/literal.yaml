# σ = δ / ‖δ‖₁ with no sign. It rewards the step that broke a wrong trace: for study only.
_target_: rredcot.credit.sigma.Literal
min_norm: 1.0e-4 # A smaller norm, in nats for a δ in log space, gives uniform credit.
