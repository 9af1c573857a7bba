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
within: [SEX]
labels:
  TRT01P: treatment
  REGION: region
  EXACHIST: earlier exacerbations
  SEX: sex
  "SEX:F": women
  "SEX:M": men
  event: exacerbations
  subjects: patients
