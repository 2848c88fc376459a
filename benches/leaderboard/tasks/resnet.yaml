data: {name: cifar10, validation: 0.05, test_limit: 2000, augment: true}
model: {family: resnet, blocks: [1, 1, 1], width: 8}
batch_size: 64
stop: {steps: 1200}
