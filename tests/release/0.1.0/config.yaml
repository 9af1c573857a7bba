# A user's configuration, written against version 0.1.0.
data: epilepsy.csv
gamma: 0.2
covariates: [progabide, lbase]
read: {subject: subject}
gammas: [0.2]
bootstrap: 20
tuning: {grid: [0.2], pilots: [0.2]}
seed: 7
