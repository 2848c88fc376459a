# The values of γ that Malitsky and Mishchenko tried, with an MLP on Fashion-MNIST.
data: {name: fashion_mnist, validation: 0.1}
model: mlp
rule: adgd
stop: {epochs: 5}
sweep:
  seeds: 3
  grid:
    rule.gamma: [1, 0.1, 0.05, 0.02, 0.01]
