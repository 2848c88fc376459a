# Iyer's lecture: the four versions of Armijo's search.
extends: ../armijo_ladder_v1.yaml
sweep:
  grid:
    rule.variant: [keep, reset, interpolate, warm_start]
