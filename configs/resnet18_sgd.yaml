# ResNet-18 on CIFAR-10 with the SGD baseline.
extends: resnet18_adgd.yaml
rule: {name: sgd, step_size: 0.1}
