# DenseNet-121 with the CIFAR stem (3×3, no max-pool): 6,956,298 parameters on CIFAR-10.
family: densenet
blocks: [6, 12, 24, 16]
growth: 32
