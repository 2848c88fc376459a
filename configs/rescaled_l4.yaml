# Wilson, Mackey and Wibisono: the ℓ4 loss on Gaussian data.
extends: shared/wilson.yaml
data: {name: gaussian, samples: 10, features: 10}
problem: {name: lp, p: 4}
rule: {name: argd, order: 4, step_size: 0.3}
