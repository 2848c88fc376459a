# A small transformer learns to write like Milton: under a minute, no download, no learning rate.
data: {name: paradise_lost, context: 128, augment: true}
model: tiny_gpt
batch_size: 16
stop: {steps: 600}
log: {test_every: 0.5}
