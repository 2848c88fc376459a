# ResNet-18 on CIFAR-10 with adgd_plus, our extension of AdGD.
extends: resnet18_adgd.yaml
rule: {name: adgd_plus}
