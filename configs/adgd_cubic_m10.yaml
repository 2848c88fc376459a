# Malitsky and Mishchenko: the cubic subproblem on covtype, with M = 10.
extends: shared/convex.yaml
data: covtype
problem: {name: cubic, m: 10}
rule: adgd
