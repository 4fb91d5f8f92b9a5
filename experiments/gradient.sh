#!/usr/bin/env bash
# The gradient tables in docs/results.md: gradient.sh WORKLOAD [OVERRIDE ...].
# Try your own ideas with dataset.split=train. Run it again to go on after a stop. OUT holds the results.
set -euo pipefail
OUT=${OUT:-outputs/gradient}
full=("+beside=[subgoals,probes]")
# Enough for the noise, and so for an unbiased rule's worth, in under half the time.
quick=(+beside=subgoals analysis.rollouts=8)
case "${1:-}" in
    demo_tools) workload=(+experiment=demo_tools "${full[@]}") ;;
    brief) workload=(+experiment=qwen_0p5b_gsm8k "${full[@]}") ;;
    long) workload=(+experiment=qwen_0p5b_gsm8k model=hf model.path=Qwen/Qwen2.5-Coder-0.5B-Instruct
        trainer.max_completion_length=512 "${quick[@]}") ;;
    calculator) workload=(+experiment=qwen_0p5b_calculator "${quick[@]}") ;;
    *) echo "usage: $0 demo_tools|brief|long|calculator [OVERRIDE ...]" >&2; exit 2 ;;
esac

python -m rredcot.run --config-dir experiments/conf task=analysis analysis=gradient "${workload[@]}" \
    estimator=reference_neutral sigma=l1_conserving ++model.lora.rank=0 \
    dataset.split=test dataset.limit=48 logger=none resume=true "output_dir=$OUT/$1" "${@:2}"
