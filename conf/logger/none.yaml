# Only the run folder.
_target_: rredcot.runs.loggers.Logger
