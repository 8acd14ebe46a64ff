#!/usr/bin/env bash
# The scores of the included agents and the baselines in docs/results.md: bash benchmarks/scores.sh [paper] [beyond] [3gpp]
set -euo pipefail

paper() {
    for mode in partial binary; do
        jcsmc evaluate {general,ppo,sac}-$mode{,:untrained=true} heuristic structured-search random optimum --scenario paper
    done
    jcsmc evaluate {wmmse,admm}{,:tolerance=3e-4} --slots 50
}

beyond() {
    jcsmc evaluate general-partial{,:untrained=true} ppo-mobile heuristic structured-search optimum \
        --slots 1000 --episode-slots 1
    jcsmc evaluate structured-imperfect-csi{,:untrained=true} ppo-imperfect-csi general-partial \
        heuristic:margin_db=1.75 structured-search:margin_db=2 optimum optimum:margin_db=2 \
        known-angle=baselines.benchmark.classical:known_angle --slots 10000
    jcsmc evaluate structured-bursty{,:untrained=true} ppo-bursty heuristic structured-search optimum max-weight \
        --slots 30000 --seed 3 --bound
}

3gpp() {
    for mode in partial binary; do
        jcsmc evaluate general-$mode{,:untrained=true} {ppo,sac}-$mode heuristic structured-search \
            --channels jcsmc_gym.sionna:urban_micro --slots 500 --seed 1
    done
}

[ $# -gt 0 ] || set -- paper beyond 3gpp
for part; do "$part"; done
