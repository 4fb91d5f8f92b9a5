# Within a group, how early do the values foresee the outcome? It needs no labels.
_target_: rredcot.analysis.foresight.Foresight
rollouts: 4 # Sampled for each row, unless the rows have completions.
shares: [0.25, 0.5, 0.75, 1.0] # Of the thinking tokens.
others: {} # Name → a method to measure beside the run's, such as {_target_: rredcot.Method}.
store: outputs/continuations # Rollouts are saved here as they finish, and shared between studies.
