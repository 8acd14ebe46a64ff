#!/usr/bin/env bash
# The score tables of docs/results.md. It trains the runs that are missing under runs/ first.
set -euo pipefail

for mode in partial binary; do
    [ -e runs/ppo-$mode ] || jcsmc train ppo-$mode --seeds 0,1,2 --out runs/ppo-$mode
    policies=(ppo-$mode ppo-$mode:untrained=true runs/ppo-$mode runs/ppo-$mode/seed-{1,2} sac-$mode sac-$mode:untrained=true)
    for name in td3-$mode a2c-$mode ppo-antenna-$mode; do
        [ -e runs/$name ] || jcsmc train $name --out runs/$name
        policies+=(runs/$name runs/$name:untrained=true)
    done
    [ $mode = binary ] || policies+=(wmmse:tolerance=3e-4)
    jcsmc evaluate "${policies[@]}" heuristic random optimum
done
jcsmc evaluate wmmse admm --slots 100

jcsmc evaluate ppo-mobile{,:untrained=true} heuristic optimum --slots 2000 --episode-slots 10
jcsmc evaluate ppo-imperfect-csi{,:untrained=true} heuristic:margin_db=1.75 optimum optimum:margin_db=2 --slots 5000
jcsmc evaluate ppo-bursty{,:untrained=true} heuristic optimum max-weight --slots 5000
