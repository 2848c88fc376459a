data: {name: table, path: ratings.csv, target: rating, task: regression, test: 0.1, validation: 0.1}
model: [{embedding: 32}, flatten, {linear: 64}, relu, linear]
batch_size: 256
stop: {steps: 2000}
