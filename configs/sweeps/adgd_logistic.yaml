# Malitsky and Mishchenko, Figure 1: AdGD against steps of 1/L, on mushrooms.
extends: ../adgd_logistic_mushrooms.yaml
sweep:
  grid:
    rule: [adgd, adgd_accel, gd, nesterov]
