data: {name: cifar10, validation: 0.1}
model: small_cnn
stop: {steps: 1600}
