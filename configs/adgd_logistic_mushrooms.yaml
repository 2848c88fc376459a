# Malitsky and Mishchenko: ℓ2-regularised logistic regression on mushrooms.
extends: shared/convex.yaml
data: mushrooms
problem: {name: logistic, l2: 3.2e-5}  # of the order of 1/n, as in the paper
rule: adgd
