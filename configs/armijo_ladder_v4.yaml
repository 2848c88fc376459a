# Iyer's lecture, V4: also guess each first trial from the last decrease.
extends: armijo_ladder_v1.yaml
rule: {variant: warm_start}
