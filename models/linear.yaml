# Multinomial logistic regression: 7,850 parameters on MNIST.
layers:
  - flatten
  - linear  # with no size, one output a class
