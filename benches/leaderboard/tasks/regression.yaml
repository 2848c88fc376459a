data: {name: table, path: housing.csv, target: median_house_value, test: 0.15, validation: 0.15}
model: [{linear: 128}, relu, {linear: 128}, relu, linear]
stop: {steps: 3000}
