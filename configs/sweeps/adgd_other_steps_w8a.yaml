# Malitsky and Mishchenko, Figure 4: the same on w8a.
extends: [adgd_other_steps.yaml, ../adgd_logistic_w8a.yaml]
