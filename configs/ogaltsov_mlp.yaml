# Ogaltsov et al., task 3: a ReLU MLP on MNIST.
extends: shared/ogaltsov.yaml
model: mlp
