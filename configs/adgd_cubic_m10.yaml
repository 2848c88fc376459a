# Malitsky and Mishchenko: the cubic subproblem on covtype, with M = 10.
# Compare with --set rule.name=adgd_accel, or gd or nesterov with a rule.step_size.
extends: shared/convex.yaml
data: covtype
problem: {name: cubic, m: 10}
rule: adgd
