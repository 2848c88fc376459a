# One hidden layer of 1,000 sigmoid units: 795,010 parameters on MNIST.
layers:
  - flatten
  - linear: 1000
  - sigmoid
  - linear
