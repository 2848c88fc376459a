# ResNet-18 on CIFAR-10 with the Adam baseline.
extends: resnet18_adgd.yaml
rule: {name: adam, step_size: 1.0e-3}
