# Iyer's lecture, V3: shrink by quadratic interpolation.
extends: armijo_ladder_v1.yaml
rule: {variant: interpolate}
