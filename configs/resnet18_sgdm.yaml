# ResNet-18 on CIFAR-10 with the baseline of SGD with momentum.
extends: resnet18_adgd.yaml
rule: {name: sgd, step_size: 0.1, momentum: 0.9}
