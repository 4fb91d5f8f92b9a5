# A whole copy of the model and the optimiser on each GPU.
distributed_type: MULTI_GPU
mixed_precision: bf16
num_machines: 1
num_processes: 8
