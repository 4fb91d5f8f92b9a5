# DeepSpeed ZeRO-3. Needs the `deepspeed` extra, and the checkout as the working folder.
distributed_type: DEEPSPEED
num_machines: 1
num_processes: 8
deepspeed_config:
  deepspeed_config_file: experiments/accelerate/zero3.json
  deepspeed_multinode_launcher: standard
  zero3_init_flag: true
