# Malitsky and Mishchenko: the baseline of Armijo's line search on w8a.
extends: adgd_logistic_w8a.yaml
rule: {name: armijo, variant: grow, c: 0.5}
