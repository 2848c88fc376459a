# Malitsky and Mishchenko: ℓ2-regularised logistic regression on w8a.
extends: shared/convex.yaml
data: w8a
problem: {name: logistic, l2: 1.3e-5}  # of the order of 1/n, as in the paper
rule: adgd
