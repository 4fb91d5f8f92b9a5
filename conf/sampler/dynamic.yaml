# DAPO's dynamic sampling: fresh prompts take the place of groups whose rewards tie.
defaults:
  - uniform
  - _self_

dynamic: true
max_oversampling: 8 # The most batches that are generated for one. Tied groups then fill it up.
