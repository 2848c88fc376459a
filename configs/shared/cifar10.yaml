# The network setting of Malitsky and Mishchenko, "Adaptive Gradient Descent without Descent".
data: {name: cifar10, augment: true}
batch_size: 128
weight_decay: 0.0
stop: {epochs: 120}
