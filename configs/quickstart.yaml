# An MLP on the built-in digits with AdGD: a few seconds, no download, no learning rate.
data: digits
model: mlp
rule: adgd
batch_size: 128
stop: {epochs: 20}
