# Malitsky and Mishchenko: ℓ2-regularised logistic regression on covtype.
extends: shared/convex.yaml
data: covtype
problem: {name: logistic, l2: 1.7e-7}  # of the order of 1/n, as in the paper
rule: adgd
