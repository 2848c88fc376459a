# What the experiments on a `problem:` share: run to a tiny gap, or for a fixed budget.
f_star: auto
stop: {steps: 3000, gap: 1.0e-12}
