#!/usr/bin/env bash
# The paper's second table: R1-Distill-1.5B on open-rs. Arguments are overrides for every run.
# The paper takes the best of 2 checkpoints, against open-rs's published ones. This takes the
# last, against GRPO trained here, so that nothing is chosen on the reported benchmarks.
set -euo pipefail
OUT=${OUT:-outputs/table2}
LAUNCH=${LAUNCH:-python}

evaluate() {
    python -m rredcot.run task=eval +experiment=r1_1p5b_open_rs eval=paper_1p5b \
        resume=true "output_dir=$OUT/eval/$1" "name=$1" "${@:2}"
}

evaluate Base "$@"
for run in GRPO:r1_1p5b_open_rs_grpo RREDCoT:r1_1p5b_open_rs; do
    name=${run%:*}
    $LAUNCH -m rredcot.run "+experiment=${run#*:}" resume=true "output_dir=$OUT/train/$name" "$@"
    evaluate "$name" "$@" "model.path=$OUT/train/$name/final"
done
python -m rredcot.run task=report "report.runs=[$OUT/eval]" report.baseline=GRPO resume=true \
    "output_dir=$OUT/table"
