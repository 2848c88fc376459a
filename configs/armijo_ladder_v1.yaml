# Iyer's lecture, V1: halve the step, and never let it grow.
extends: shared/convex.yaml
data: mushrooms
problem: {name: logistic, l2: 1.2e-4}  # 1/n
# The lecture starts from 1 on a summed loss. On our mean, that is n.
rule: {name: armijo, variant: keep, initial_step: 8124}
stop: {steps: 200}
