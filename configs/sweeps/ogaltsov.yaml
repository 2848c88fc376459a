# Ogaltsov et al., Figure 1, task 1. Set model to mlp_sigmoid or mlp for tasks 2 and 3.
extends: ../ogaltsov_linear.yaml
log: {every: 50, test_every: 0.25}
sweep:
  grid:
    rule:
      - armijo_batch
      - {name: armijo_batch, output: average}
      - armijo_batch_accel
      - {name: armijo_batch_nonconvex, epsilon: 0.08}
      - adam
      - {name: adagrad, step_size: 1.0e-3}
