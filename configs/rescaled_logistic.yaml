# Wilson, Mackey and Wibisono: the logistic loss on separable Gaussian data.
extends: shared/wilson.yaml
data: {name: gaussian, samples: 10, features: 10}
problem: logistic
rule: {name: rgd, order: inf, step_size: 3}
