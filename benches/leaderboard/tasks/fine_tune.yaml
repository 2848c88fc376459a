data: {name: npz, path: odd.npz, augment: true, train_limit: 4000, test_limit: 2000, validation: 0.5}
model: {family: resnet, blocks: [1, 1, 1], width: 8}
init: {path: pretrain/model.safetensors, skip: fc}
batch_size: 32
stop: {steps: 400}
