data: {name: fashion_mnist, validation: 0.1}
model: mlp
stop: {steps: 800}
