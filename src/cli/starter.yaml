# This spec runs as it is, on the built-in digits. `train list` shows what else it can name.

# Paths are relative to this file. For data of your own, use one of these in its place:
#   data: {name: table, path: a.csv, target: NAME}   # or Parquet, Excel or ARFF
#   data: {name: npz, path: arrays.npz}              # from numpy.savez(FILE, x=..., y=...)
#   data: {name: image_folder, path: images}         # a folder for each class
#   data: {name: text, path: book.txt}               # with model: tiny_gpt
#   data: {name: cifar10, augment: true}             # downloaded once
# Add `validation: 0.1` to hold samples out for choosing between runs.
data: digits

# auto picks a network for the data, and whichever of the keys below you leave out. Or name one:
# linear, mlp, small_cnn, resnet18, densenet121 or tiny_gpt; or layers; or a network from PyTorch:
#   model: [{linear: 64}, relu, {dropout: 0.1}, linear]
#   model: {torchscript: net.pt}                     # from torch.jit.script(net).save("net.pt")
model: auto

# Weights to start from, and those of them that are not trained:
# init: weights.pth
# freeze: [conv1, bn1]

# auto has nothing to tune. Others are {name: adgd, gamma: 0.02} and {name: adam, lr: 0.001}.
rule: auto

# Samples a step, or full.
# batch_size: 128

# The run ends at the first limit that it reaches: epochs, steps or seconds.
# stop: {epochs: 20}

# With data.validation, `keep: best` exports the weights that scored best there, and
# stop.patience ends the run after so many scores that are no better.
# keep: best

# Sets the starting weights, the batches, augmentation and dropout.
seed: 0
