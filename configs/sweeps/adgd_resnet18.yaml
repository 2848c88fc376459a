# Malitsky and Mishchenko, Figure 5: ResNet-18 on CIFAR-10.
extends: ../resnet18_adgd.yaml
sweep:
  grid:
    rule:
      - adgd
      - {name: adgd, gamma: 1, alpha: 0.5}
      - {name: sgd, step_size: 0.1}
      - {name: sgd, step_size: 0.1, momentum: 0.9}
      - adam
