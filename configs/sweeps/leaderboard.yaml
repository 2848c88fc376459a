# The other rules at their defaults, on four of the leaderboard's tasks.
# On each task all get the same number of per-sample gradients. scripts/leaderboard runs it after
# the tuned rules.
log: {test_every: 1000, every: 100}
sweep:
  seeds: 3
  grid:
    task:
      linear:
        data: &fashion {name: fashion_mnist, validation: 0.1}
        model: linear
        stop.grad_samples: 256000
      deep:
        data: *fashion
        model: [&hidden {linear: 64}, relu, *hidden, relu, *hidden, relu, *hidden, relu,
                *hidden, relu, *hidden, relu, *hidden, relu, *hidden, relu, linear]
        stop.grad_samples: 256000
      cnn:
        data: {name: cifar10, validation: 0.1}
        model: small_cnn
        stop.grad_samples: 204800
      tabular:
        data: {name: w8a, test: 0.2, validation: 0.1}
        model: [*hidden, relu, *hidden, relu, linear]
        stop.grad_samples: 128000
    rule:
      - auto
      - soap
      - adgd
      - adgd_plus
      - armijo_batch
      - armijo_batch_accel
      - armijo_batch_nonconvex
      - schedule_free
      - {name: schedule_free, variant: sgd}
      - prodigy
      - {name: prodigy, schedule: cosine}
      - dog
      - sls
      - sps
