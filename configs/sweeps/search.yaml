# One run of auto against the whole search for AdamW's step size, on the leaderboard's CNN. AdamW
# is given its best weight decay.
data: {name: cifar10, validation: 0.1}
model: small_cnn
stop: {steps: 1600}
log: {test_every: 0.2, every: 100}
sweep:
  seeds: 3
  grid:
    optimizer:
      auto: {rule: auto}
      AdamW 0.0005:
        weight_decay: 0.3
        rule: {name: adamw, step_size: 0.0005, schedule: &cosine {name: cosine, warmup: 80}}
      AdamW 0.001: {weight_decay: 0.3, rule: {name: adamw, step_size: 0.001, schedule: *cosine}}
      AdamW 0.002: {weight_decay: 0.3, rule: {name: adamw, step_size: 0.002, schedule: *cosine}}
      AdamW 0.005: {weight_decay: 0.3, rule: {name: adamw, step_size: 0.005, schedule: *cosine}}
      AdamW 0.01: {weight_decay: 0.3, rule: {name: adamw, step_size: 0.01, schedule: *cosine}}
      AdamW 0.02: {weight_decay: 0.3, rule: {name: adamw, step_size: 0.02, schedule: *cosine}}
      AdamW 0.05: {weight_decay: 0.3, rule: {name: adamw, step_size: 0.05, schedule: *cosine}}
