# TensorBoard, with the `tensorboard` extra. logger=[wandb,tensorboard] turns on both.
# A resume writes the events anew from the run's records, so it can also bring in earlier steps.
tensorboard: true # Write event files to tensorboard/ in the run's folder.
