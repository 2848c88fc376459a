# Iyer's lecture, V2: start each search from the same long step.
extends: armijo_ladder_v1.yaml
rule: {variant: reset}
