# Ogaltsov et al., task 4, with their non-convex Algorithm 5.
extends: ogaltsov_cnn.yaml
# The paper's epsilon of 0.002 would ask for 200,000 samples a step. This one asks for 125.
rule: {name: armijo_batch_nonconvex, epsilon: 0.08}
