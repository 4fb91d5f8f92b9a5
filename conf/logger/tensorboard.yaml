# TensorBoard, with the `tensorboard` extra. logger=[wandb,tensorboard] turns on both.
tensorboard: true # Write event files to tensorboard/ in the run's folder.
