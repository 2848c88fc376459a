# auto against its peers when the inputs' scale or the batch is unusual. See scripts/leaderboard.
log: {test_every: 1000, every: 100}
sweep:
  seeds: 2
  grid:
    task:
      linear:
        data: &fashion {name: fashion_mnist, validation: 0.1}
        model: linear
        stop.grad_samples: 256000
      mlp: {data: *fashion, model: mlp, stop.grad_samples: 102400}
      cnn:
        data: {name: cifar10, train_limit: 10000, test_limit: 2000, validation: 0.2}
        model: small_cnn
        stop.grad_samples: 128000
    change:
      inputs × 100: {data.scale: 100}
      inputs × 0.01: {data.scale: 0.01}
      batch 32: {batch_size: 32}
      batch 512: {batch_size: 512}
    rule:
      - auto
      - relative_step
      - {name: adam, step_size: 0.0003, schedule: cosine}
      - {name: adam, step_size: 0.001, schedule: cosine}
      - {name: adam, step_size: 0.004, schedule: cosine}
      - {name: adam, step_size: 0.02, schedule: cosine}
      - {name: adam, step_size: 0.1, schedule: cosine}
