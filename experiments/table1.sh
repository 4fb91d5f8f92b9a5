#!/usr/bin/env bash
# The paper's first table: Qwen3-4B on NuminaMath. Arguments are overrides for both runs.
# Both start from one model, which only the first evaluates.
# Run it again to go on after a stop. LAUNCH starts a training run, and OUT holds the results.
set -euo pipefail
OUT=${OUT:-outputs/table1}
LAUNCH=${LAUNCH:-accelerate launch --config_file experiments/accelerate/fsdp2.yaml}

$LAUNCH -m rredcot.run +experiment=qwen3_4b_numina_grpo name=GRPO resume=true \
    "output_dir=$OUT/grpo" "$@"
$LAUNCH -m rredcot.run +experiment=qwen3_4b_numina name=RREDCoT eval.before=false resume=true \
    "output_dir=$OUT/rredcot" "$@"
python -m rredcot.run task=report "report.runs=[$OUT/grpo,$OUT/rredcot]" report.baseline=GRPO \
    resume=true "output_dir=$OUT/table"
