"""The command line, with DeepSpeed started as Accelerate starts it on GPUs."""

import deepspeed

from rredcot.run import main

deepspeed.init_distributed("gloo")
main()
