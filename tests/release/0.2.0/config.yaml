# A user's configuration, written against version 0.2.0.
data: visits.csv
read: {counts: [cold, flu]}
formula: treated + log(age)
by: treated
cluster: clinic
constraints: ["total[cold] >= total[flu]"]
tests: ["treated[cold] == treated[flu]"]
predict: new_rows.csv
gammas: [0, 0.2]
bootstrap: 20
tuning: {grid: [0.2], pilots: [0.2]}
seed: 7
