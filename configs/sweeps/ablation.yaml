# What each part of adgd_plus earns: each is turned off in turn, at equal gradients.
log: {test_every: 1000, every: 100}
sweep:
  seeds: 3
  grid:
    task:
      deep:
        data: {name: fashion_mnist, validation: 0.1}
        model: &deep [&hidden {linear: 64}, relu, *hidden, relu, *hidden, relu, *hidden, relu,
                      *hidden, relu, *hidden, relu, *hidden, relu, *hidden, relu, linear]
        stop.grad_evals: 2000
      deep, inputs × 100:
        data: {name: fashion_mnist, validation: 0.1, scale: 100}
        model: *deep
        stop.grad_evals: 2000
      cnn:
        data: {name: cifar10, validation: 0.1}
        model: small_cnn
        stop.grad_evals: 1600
      text:
        data: {name: paradise_lost, context: 64, augment: true, validation: 0.05}
        model: {extends: tiny_gpt, width: 64}
        batch_size: 16
        stop.grad_evals: 1200
    rule:
      - adgd_plus
      - {name: adgd_plus, metric: false}
      - {name: adgd_plus, momentum: 0}
      - {name: adgd_plus, average: false}
      - {name: adgd_plus, smoothing: 1}
      - {name: adgd_plus, refresh_every: 1}
      - {name: adgd_plus, max_update_ratio: 0}
      - {name: adgd_plus, curvature: false}
      - {name: adgd_plus, per_tensor: true}
      - adaptive_sgd
