# Weights & Biases. With no login it writes an offline run, and says how to upload it.
# A resumed online run keeps its id, so steps after the last checkpoint appear twice. Each offline
# part of a run has an id of its own.
_target_: rredcot.runs.loggers.Wandb
project: rredcot # The W&B project.
entity: null # The user or team; null is your default.
group: null # null gives the jobs of a sweep one group.
tags: [] # W&B tags.
mode: auto # auto (follows WANDB_MODE), online, offline or disabled
upload_text: false # Also send trace pages and tables of completions, which quote your data.
