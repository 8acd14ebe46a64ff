#!/usr/bin/env bash
# The table of training presets in docs/results.md. It trains the runs that are missing under runs/ first.
set -euo pipefail

for mode in partial binary; do
    [ -e runs/ppo-$mode ] || jcsmc train ppo-$mode --seeds 0,1,2 --out runs/ppo-$mode
    policies=(runs/ppo-$mode/seed-{1,2})
    for name in td3-$mode a2c-$mode ppo-antenna-$mode; do
        [ -e runs/$name ] || jcsmc train $name --out runs/$name
        policies+=(runs/$name runs/$name:untrained=true)
    done
    jcsmc evaluate "${policies[@]}"
done
