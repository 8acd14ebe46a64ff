#!/usr/bin/env bash
# The table of training presets in docs/results.md: bash benchmarks/training.sh [PRESET ...]
# It first trains the runs that are missing under runs/.
set -euo pipefail

[ $# -gt 0 ] || set -- {td3,a2c,ppo-antenna}-{partial,binary} {ddpg,tqc,crossq,recurrent-ppo}-partial dqn-binary
policies=()
for name; do
    [ -e "runs/$name" ] || jcsmc train "$name" --out "runs/$name"
    policies+=("runs/$name" "runs/$name:untrained=true")
done
jcsmc evaluate "${policies[@]}" heuristic{,:offloading=binary} structured-search{,:offloading=binary}
