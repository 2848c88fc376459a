# Whether AdGD ends more accurate than SGD, on a ResNet that two CPU cores can train.
extends: ../resnet18_adgd.yaml
model: {family: resnet, blocks: [1, 1, 1], width: 12}
stop: {epochs: 40}
sweep:
  grid:
    rule:
      - adgd
      - {name: sgd, step_size: 0.2, schedule: cosine}
      - {name: sgd, step_size: 0.1, momentum: 0.9, schedule: cosine}
      - {name: adam, step_size: 0.003, schedule: cosine}
      - relative_step
