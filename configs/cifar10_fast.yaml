# CIFAR-10 in minutes on two cores, with no learning rate. `scripts/bench race` times it.
data: {name: cifar10, augment: light}
model:
  # It pools at once: in a short run, a second layer on all the pixels costs more than it earns.
  - conv: {channels: 64, padding: 1}
  - relu
  - max_pool
  - batch_norm
  - residual:
      - &conv64 {conv: {channels: 64, padding: 1, bias: false}}
      - batch_norm
      - gelu
      - *conv64
      - batch_norm
      - gelu
  - &conv128 {conv: {channels: 128, padding: 1, bias: false}}
  - max_pool
  - batch_norm
  - gelu
  - residual: [*conv128, batch_norm, gelu, *conv128, batch_norm, gelu]
  - &conv256 {conv: {channels: 256, padding: 1, bias: false}}
  - max_pool
  - batch_norm
  - gelu
  - residual: [*conv256, batch_norm, gelu, *conv256, batch_norm, gelu]
  - global_avg_pool
  - flatten
  - linear
batch_size: 256
micro_batch: 256
label_smoothing: 0.2
test_flips: true
stop: {epochs: 10}
