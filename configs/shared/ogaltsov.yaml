# The setting of Ogaltsov et al., "Adaptive Gradient Descent for Convex and Non-Convex Stochastic
# Optimization". The paper's other methods are one override away:
#   --set rule.name=armijo_batch_accel
#   --set rule.name=armijo_batch_nonconvex --set rule.epsilon=0.08
#   --set rule.name=adam
#   --set rule.name=adagrad --set rule.step_size=1e-3
data: mnist
rule: {name: armijo_batch, variance: 0.1, epsilon: 0.002, initial_smoothness: 1.0}
batch_size: 128  # for the baselines: the Armijo rules choose their own
stop: {epochs: 10}
