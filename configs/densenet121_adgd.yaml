# DenseNet-121 on CIFAR-10 with AdGD, as in Malitsky and Mishchenko.
extends: shared/cifar10.yaml
model: densenet121
rule: {name: adgd, gamma: 0.02, alpha: 1.0}
