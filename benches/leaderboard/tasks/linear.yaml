data: {name: fashion_mnist, validation: 0.1}
model: linear
stop: {steps: 2000}
