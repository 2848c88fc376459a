# ResNet-18 with the CIFAR stem (3×3, no max-pool): 11,173,962 parameters on CIFAR-10.
family: resnet
blocks: [2, 2, 2, 2]
width: 64
