# Malitsky and Mishchenko: the baseline of Nesterov's method with a line search on w8a.
extends: adgd_logistic_w8a.yaml
rule: {name: nesterov, line_search: true, step_size: 100}
