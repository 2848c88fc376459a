# Ogaltsov et al., task 2: a sigmoid MLP on MNIST.
extends: shared/ogaltsov.yaml
model: mlp_sigmoid
