# DenseNet-121 on CIFAR-10 with the baseline of SGD with momentum.
extends: densenet121_adgd.yaml
rule: {name: sgd, step_size: 0.1, momentum: 0.9}
