# Malitsky and Mishchenko, Figure 2. Set problem.rank to 20 or 30 for its other panels.
extends: ../adgd_factorization_rank10.yaml
log: {every: 10}
sweep:
  grid:
    rule:
      - adgd
      - adgd_accel
      # As in the paper, the baselines have steps that can't be doubled (tried at rank 10).
      - {name: gd, step_size: 1.0e-3}
      - {name: nesterov, step_size: 5.0e-5}
