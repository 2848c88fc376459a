# Malitsky and Mishchenko: the cubic subproblem on covtype, with M = 20.
extends: adgd_cubic_m10.yaml
problem: {m: 20}
