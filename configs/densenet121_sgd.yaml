# DenseNet-121 on CIFAR-10 with the SGD baseline.
extends: densenet121_adgd.yaml
rule: {name: sgd, step_size: 0.1}
