# Malitsky and Mishchenko, Figure 6: DenseNet-121 on CIFAR-10.
extends: [adgd_resnet18.yaml, ../densenet121_adgd.yaml]
