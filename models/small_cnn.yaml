# Two convolutions and three linear layers: 62,006 parameters on CIFAR-10.
layers:
  - conv: {channels: 6, kernel: 5}
  - relu
  - max_pool: 2
  - conv: {channels: 16, kernel: 5}
  - relu
  - max_pool: 2
  - flatten
  - linear: 120
  - relu
  - linear: 84
  - relu
  - linear
