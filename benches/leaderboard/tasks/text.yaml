data: {name: paradise_lost, context: 64, augment: true, validation: 0.05}
model: {extends: tiny_gpt, width: 64}
batch_size: 16
stop: {steps: 1200}
