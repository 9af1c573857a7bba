# Every rule of the default run in under a minute: snakemake -c2 --configfile workflow/small.yaml
replicates: 20
bootstrap: 60
gammas: [0, 0.3]
tuning:
  grid: [0.3, 0.4]
  pilots: [0.3]
simulation:
  designs: [as_coded]
  contaminations: [paper, cell]
  epsilons: [0, 0.085]
analyses: [simulated_colds]
