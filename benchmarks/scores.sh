#!/usr/bin/env bash
# The scores of the shipped agents and the baselines in docs/results.md.
set -euo pipefail

for mode in partial binary; do
    jcsmc evaluate {ppo,sac}-$mode{,:untrained=true} heuristic structured-search random optimum
done
jcsmc evaluate {wmmse,admm}{,:tolerance=3e-4} --slots 50

jcsmc evaluate ppo-mobile{,:untrained=true} heuristic structured-search optimum --slots 1000 --episode-slots 1
jcsmc evaluate ppo-imperfect-csi{,:untrained=true} heuristic:margin_db=1.75 optimum optimum:margin_db=2 --slots 3000
jcsmc evaluate ppo-bursty{,:untrained=true} heuristic optimum max-weight --slots 3000 --bound
