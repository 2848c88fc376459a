# Ogaltsov et al., task 1: logistic regression on MNIST.
extends: shared/ogaltsov.yaml
model: linear
