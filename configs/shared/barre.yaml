# The setting of Barré and d'Aspremont, "Polyak Steps for Adaptive Fast Gradient Method", with
# penalty weights of our own. The paper's other methods are one override away:
#   --set rule.variant=estimate_sequence
#   --set rule.name=gd
#   --set rule.name=nesterov
#   --set rule.name=nesterov --set rule.restart=gap
extends: convex.yaml
data: {name: madelon, standardize: true}  # its raw features all lie near 500
rule: apg_polyak
stop: {steps: 20000}
log: {every: 10}
