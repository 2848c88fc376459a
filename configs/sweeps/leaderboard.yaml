# Every tuning-free rule at its defaults, against SGD and Adam tuned on validation. On each task all
# get the same number of per-sample gradients. scripts/leaderboard runs it and prints the board.
log: {test_every: 1000, every: 100}
sweep:
  seeds: 3
  grid:
    task:
      linear:
        data: &fashion {name: fashion_mnist, validation: 0.1}
        model: linear
        stop.grad_samples: 256000
      mlp: {data: *fashion, model: mlp, stop.grad_samples: 102400}
      cnn:
        data: &cifar {name: cifar10, train_limit: 10000, test_limit: 2000, validation: 0.2}
        model: small_cnn
        stop.grad_samples: 128000
      resnet:
        data: *cifar
        model: {family: resnet, blocks: [1, 1, 1], width: 8}
        batch_size: 64
        stop.grad_samples: 40000
      # These two played no part in choosing relative_step's constants.
      sigmoid: {data: *fashion, model: mlp_sigmoid, stop.grad_samples: 102400}
      tabular:
        data: {name: w8a, test: 0.2, validation: 0.1}
        model: [{linear: 64}, relu, {linear: 64}, relu, linear]
        stop.grad_samples: 128000
    rule:
      - relative_step
      - adgd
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
      - {name: sgd, step_size: 0.003, momentum: 0.9, schedule: cosine}
      - {name: sgd, step_size: 0.01, momentum: 0.9, schedule: cosine}
      - {name: sgd, step_size: 0.03, momentum: 0.9, schedule: cosine}
      - {name: sgd, step_size: 0.1, momentum: 0.9, schedule: cosine}
      - {name: sgd, step_size: 0.3, momentum: 0.9, schedule: cosine}
      - {name: adam, step_size: 0.0003, schedule: cosine}
      - {name: adam, step_size: 0.001, schedule: cosine}
      - {name: adam, step_size: 0.003, schedule: cosine}
      - {name: adam, step_size: 0.01, schedule: cosine}
      - {name: adam, step_size: 0.03, schedule: cosine}
