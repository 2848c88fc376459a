# Whether AdGD generalises better than SGD at the same small training loss, on 5,000 CIFAR images.
extends: ../resnet18_adgd.yaml
# With augmentation, fitting them would take several times as long.
data: {augment: false, train_limit: 10000, validation: 0.5}
model: {family: resnet, blocks: [1, 1, 1], width: 32, stem: pooled}
stop: {train_loss: 0.02, epochs: 400}
log: {every: 39, test_every: 4, train_accuracy: true}
threads: 1
sweep:
  seeds: 3
  grid:
    method:
      adgd: {log.test_every: 10}
      sgd 0.1: {rule: {name: sgd, step_size: 0.1}}
      sgd 0.3: {rule: {name: sgd, step_size: 0.3}}
      sgd 1: {rule: {name: sgd, step_size: 1}}
      sgd 3: {rule: {name: sgd, step_size: 3}}
