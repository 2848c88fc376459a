# Malitsky and Mishchenko, Figure 3. Set problem.m to 20 or 100 for its other panels.
extends: ../adgd_cubic_m10.yaml
sweep:
  grid:
    rule:
      - adgd
      - adgd_accel
      # There is no L, so the baselines need tuning.
      - {name: gd, step_size: 0.1}
      - {name: gd, step_size: 0.3}
      - {name: nesterov, step_size: 0.1}
      - {name: nesterov, step_size: 0.3}
