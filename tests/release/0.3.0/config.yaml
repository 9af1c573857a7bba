data: trial.csv
simulated: true
read: {terminal: died}
covariates: [treated, x]
by: treated
within: [sex]
adjust: holm
labels: {treated: {0: placebo, 1: drug}}
gammas: [0, 0.3]
bootstrap: 20
tuning: {grid: [0.2, 0.3], pilots: [0.2]}
