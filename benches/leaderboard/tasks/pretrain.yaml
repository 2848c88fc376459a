# Not a task: the weights that fine_tune.yaml starts from.
data: {name: npz, path: even.npz, augment: true}
model: {family: resnet, blocks: [1, 1, 1], width: 8}
rule: {name: adamw, step_size: 0.01, schedule: {name: cosine, warmup: 80}}
weight_decay: 0.05
stop: {steps: 1600}
log: {test_every: 1000}
threads: 1
