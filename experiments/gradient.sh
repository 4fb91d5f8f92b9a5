#!/usr/bin/env bash
# The gradient tables in docs/results.md: gradient.sh WORKLOAD [OVERRIDE ...].
# Try your own ideas with dataset.split=train. Run it again to go on after a stop. OUT holds the results.
set -euo pipefail
OUT=${OUT:-outputs/gradient}
case "${1:-}" in
    demo_tools) workload=(+experiment=demo_tools) ;;
    brief) workload=(+experiment=qwen_0p5b_gsm8k) ;;
    long) workload=(+experiment=qwen_0p5b_gsm8k model=hf model.path=Qwen/Qwen2.5-Coder-0.5B-Instruct
        trainer.max_completion_length=512) ;;
    calculator) workload=(+experiment=qwen_0p5b_calculator) ;;
    *) echo "usage: $0 demo_tools|brief|long|calculator [OVERRIDE ...]" >&2; exit 2 ;;
esac

python -m rredcot.run --config-dir experiments/conf task=analysis analysis=gradient "${workload[@]}" \
    "+beside=[subgoals,probes]" estimator=reference_neutral sigma=l1_conserving ++model.lora.rank=0 \
    dataset.split=test dataset.limit=48 logger=none resume=true "output_dir=$OUT/$1" "${@:2}"
