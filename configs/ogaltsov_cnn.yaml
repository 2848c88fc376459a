# Ogaltsov et al., task 4: a small CNN on CIFAR-10.
extends: shared/ogaltsov.yaml
data: cifar10
model: small_cnn
