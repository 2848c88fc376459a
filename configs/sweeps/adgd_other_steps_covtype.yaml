# Malitsky and Mishchenko, Figure 4: the same on covtype.
extends: [adgd_other_steps.yaml, ../adgd_logistic_covtype.yaml]
