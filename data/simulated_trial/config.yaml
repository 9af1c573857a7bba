# `paneldpd run` in a copy of this folder analyses the trial. docs/trial.md goes through it.
title: Simulated trial of exacerbations
note: Two doses against placebo for a year, with deaths. It comes as a table of subjects and a table of events.
simulated: true
data: adexac.csv
read:
  subjects: adsl.csv
  end: ASTDT
  resume: AENDT
  origin: RANDDT
  follow_up: EOSDT
  terminal: DTHFL
covariates: [TRT01P, REGION, EXACHIST]
reference: {TRT01P: Placebo}
adjust: dunnett
margin: 1.15
within: [SEX, AGE]
bands: {AGE: [65]}
time: 365
until: 365
impute: [mar, jump_to_reference, copy_reference]
tipping_point: true
first_event: true
sample_size: {rate_ratio: [0.7, 0.8], power: [0.8, 0.9], follow_up: 365, dropout: 0.15}
gammas: []
bootstrap: 0
labels:
  TRT01P: treatment
  REGION: region
  EXACHIST: earlier exacerbations
  SEX: sex
  AGE: age
  "SEX:F": women
  "SEX:M": men
  event: exacerbations
  subjects: patients
