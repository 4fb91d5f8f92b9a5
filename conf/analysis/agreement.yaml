# Is δ informative? It and its terms against Monte Carlo values, and against the outcome.
_target_: rredcot.analysis.agreement.Agreement
continuations: 20 # Monte Carlo samples from each boundary.
values_column: mc_values # Ready-made [character offset, value] pairs, used if the rows have them.
store: outputs/continuations # Rollouts are saved here as they finish, and shared between studies.
