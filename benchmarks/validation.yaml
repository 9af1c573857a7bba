# The studies behind docs/validation.md: snakemake -c2 --configfile benchmarks/validation.yaml
# Where a method returns whether something happened, its measure `mean` is how often.
studies:
  robustness: &robustness
    title: The default estimator away from the model
    generator: benchmarks/robustness.py:draw
    vary:
      errors: &errors [none, typos, outlying subjects]
      distribution: [gamma, lognormal, power tail, immune, spells, batches, rare]
      subjects: [150]
    methods:
      before errors: benchmarks/robustness.py:before_errors
      default: &ordered {covariates: [treated, age], constraints: ["total[often] >= total[seldom]"]}
      MLE: {<<: *ordered, gamma: 0}
      count-wise: {<<: *ordered, unit: count}
    parameters: ["treated[often]"]
    replicates: 150
  robustness_by_size:
    <<: *robustness
    vary: {errors: *errors, distribution: [spells], subjects: [30, 800]}

  heavy_tail:
    title: A true heavy tail
    generator: benchmarks/fragility.py:draw_groups
    vary: {sizes: [[200]], log_variance: [0.5, 1, 2, 3]}
    methods: {MLE: {gamma: 0}, default: {}, lognormal: {frailty: lognormal}}
    parameters: ["a[count]"]
    replicates: 200

  verdicts:
    title: How often a reader is misled
    generator: benchmarks/fragility.py:draw
    vary:
      scenario:
        - clean
        - leaving at random
        - a drug by chance
        - a harmed minority
        - the frail leave
        - leaving after events
        - a drug for the frail
        - a drug after a bad spell
        - a waning effect
        - a season, and one arm leaves
    methods:
      MLE: {gamma: 0, covariates: [treated, age, site]}
      default: benchmarks/fragility.py:verdict
    parameters: ["treated[first]", as read, sensitive, width]
    replicates: 150

  factor:
    title: Tests of a factor
    generator: benchmarks/fragility.py:draw_groups
    vary:
      groups:
        20 of 20: {sizes: [20, 20, 20, 20, 20, 20, 20, 20, 20, 20, 20, 20, 20, 20, 20, 20, 20, 20, 20, 20]}
        30 and 150: {sizes: [30, 150]}
        15, 30 and 150: {sizes: [15, 30, 150]}
        20 and 20: {sizes: [20, 20]}
        40 and 40: {sizes: [40, 40]}
    methods: {rejects: "benchmarks/fragility.py:factor_test"}
    replicates: 1000

  death:
    title: A terminal event
    generator: benchmarks/deaths.py:draw
    vary:
      trial:
        equal deaths: {}
        equal deaths, 8 visits: {visits: 8}
        equal deaths, 80 subjects: {subjects: 80}
        one arm drops out: {dropout: [0.05, 0.6]}
        more deaths in one arm: {death: [0.15, 0.5]}
        more deaths, 8 visits: {death: [0.15, 0.5], visits: 8}
    methods: {default: "benchmarks/deaths.py:outcomes"}
    replicates: 150

  contrasts:
    title: Contrasts of three arms with no effect
    generator: benchmarks/arms.py:draw_trial
    methods: {outcomes: "benchmarks/arms.py:with_no_effect"}
    replicates: 400
  ordered_arms:
    title: Ordered arms
    generator: benchmarks/arms.py:draw_trial
    vary: {effects: [[0, 0, 0], [0, -0.15, -0.3], [0, -0.3, -0.3], [0, 0, -0.3], [0, -0.3, 0]]}
    methods: {rejects: "benchmarks/arms.py:order_against_joint"}
    replicates: 400
  strata:
    title: A survey with and without its strata
    generator: benchmarks/arms.py:draw_survey
    methods: {MLE: "benchmarks/arms.py:in_strata"}
    replicates: 400

  dispersion:
    title: Variation between visits
    generator: benchmarks/misfits.py:draw_dispersed
    vary: {variation: [lognormal, clumps, idle visits]}
    methods:
      MLE: {gamma: 0, covariates: [treated]}
      dispersion: {dispersion: true, covariates: [treated]}
    parameters: ["treated[x]"]
    replicates: 400
  checks:
    title: The checks
    generator: benchmarks/misfits.py:draw_fault
    vary: {fault: [none, typos, trend, form of dose, between, within, types, visits]}
    methods: {fails: "benchmarks/misfits.py:failed_checks"}
    replicates: 40
  curves:
    title: The nonparametric mean cumulative function
    generator: benchmarks/misfits.py:draw_irregular
    methods: {outcomes: "benchmarks/misfits.py:curves"}
    replicates: 1000

  small_levels:
    title: A level with few subjects
    generator: benchmarks/model.py:small_level
    vary: {members: [1, 2, 3, 5]}
    methods: {default: {covariates: [site]}}
    parameters: ["site:C[x]"]
    replicates: 1000

  standard_errors:
    title: Standard errors
    data: {a: [4.05, 2.7], b: [0.5, 0.2], frailty: exponential, subjects: 300}
    vary:
      window:
        from 0: {times: [0, 0.35, 0.69, 1.12]}
        from 0.01: {times: &paper_times [0.01, 0.35, 0.69, 1.12]}
    methods:
      DPD: {gamma: 0.3, frailty: exponential}
    replicates: 4000

  coverage_exponential: &coverage
    title: Coverage under constraints
    data: &paper {times: *paper_times, frailty: exponential, subjects: 150}
    vary:
      place:
        inside: &inside {a: [4.05, 2.7], b: [0.5, 0.2]}
        near: {a: [3.6, 3.3], b: [0.42, 0.36]}
        boundary: &equal {a: [3.4, 3.4], b: [0.4, 0.4]}
    methods:
      "0": &exponential {gamma: 0, frailty: exponential, constraints: &order ["a[1] >= a[2]", "b[1] >= b[2]"]}
      "0.2": {<<: *exponential, gamma: 0.2}
      "0.5": {<<: *exponential, gamma: 0.5}
    replicates: 10000
  coverage_gamma:
    <<: *coverage
    data: {<<: *paper, frailty: gamma, frailty_variance: 0.5}
    methods:
      "0": {gamma: 0, constraints: *order}
      "0.2": {gamma: 0.2, constraints: *order}
      "0.5": {gamma: 0.5, constraints: *order}

  coverage_lognormal: &family
    title: Coverage under a lognormal frailty
    data:
      <<: &trial {times: [0, 0.5, 1, 1.5, 2], a: [3, 1.5], b: 0.8, rate_ratio: 0.7}
      frailty: lognormal
      log_frailty_sd: 0.7
    vary: {subjects: [300]}
    methods:
      MLE: {gamma: 0, covariates: [treated], frailty: lognormal}
      default: {covariates: [treated], frailty: lognormal}
    replicates: 1000
  coverage_correlated:
    <<: *family
    title: Coverage under correlated frailties
    data: {<<: *trial, frailty: correlated, log_frailty_sd: [0.7, 0.5], frailty_correlation: 0.5}
    methods:
      MLE: {gamma: 0, covariates: [treated], frailty: correlated}
      default: {covariates: [treated], frailty: correlated}
  coverage_zero_inflated:
    <<: *family
    title: Coverage where some are never at risk
    data: {<<: *trial, frailty_variance: 0.5, "zero:intercept": -1}
    methods:
      MLE: {gamma: 0, covariates: [treated], zero_inflation: true}
      default: {covariates: [treated], zero_inflation: true}
  coverage_joint:
    <<: *family
    title: Coverage where the frail die first
    data: {<<: *trial, frailty_variance: 0.5, frailty_power: 1, "a[death]": 0.2, "b[death]": 1.2, "treated[death]": -0.5}
    methods:
      MLE: {gamma: 0, covariates: [treated], joint: true}
      default: {covariates: [treated], joint: true}

  order_tests:
    title: Tests of the constraints
    data: *paper
    vary:
      types: {equal: *equal, ordered: *inside, swapped: {a: [2.7, 4.05], b: [0.2, 0.5]}}
    methods: {rejects: "benchmarks/model.py:order_tests"}
    replicates: 2000

  goodness:
    title: Goodness of fit
    data: {a: [3, 1.5], b: 0.8, times: [0, 1, 2, 3, 4], frailty_variance: 1, subjects: 100}
    vary:
      fault:
        none: {}
        frailty: {frailty_variance: 0.4}
        dip: {contamination: "benchmarks/model.py:dip", epsilon: 1}
        dispersion: {dispersion: 0.125}
        typos: {contamination: "benchmarks/model.py:typo", epsilon: 0.03}
    methods: {rejects: "benchmarks/model.py:goodness"}
    replicates: 400

  # None of these truths was used in settling the rule's constants.
  auto:
    title: The automatic γ
    data: {}
    vary:
      outliers:
        none: {}
        eightfold: {contamination: "benchmarks/model.py:eightfold", epsilon: 0.05}
        first cell: {contamination: "benchmarks/model.py:first_cell", epsilon: 0.1}
        last type: {contamination: "benchmarks/model.py:last_type", epsilon: 0.1}
        reversed: {contamination: "benchmarks/model.py:reversed_and_tripled", epsilon: 0.05}
        typo: {contamination: "benchmarks/model.py:typo", epsilon: 0.02}
        silent: {contamination: "benchmarks/model.py:silent", epsilon: 0.1}
      design:
        quarterly: {a: [0.9, 0.3], b: [0.8, 1], times: [0, 3, 6, 12], subjects: 180, frailty_variance: 1}
        three types: {a: [3, 1.5, 0.4], b: [0.6, 1.1, 1], times: [0.2, 1, 1.5, 2], subjects: 120, frailty_variance: 0.8}
        frequent: {a: [12, 9], b: [1, 0.7], times: [0, 1, 2], subjects: 70, frailty_variance: 0.25}
        rare: {a: [0.5], b: [1.2], times: [0, 0.5, 1, 2], subjects: 400, frailty_variance: 1}
    methods:
      auto: {gamma: auto}
      "0": {gamma: 0}
      "0.05": {gamma: 0.05}
      "0.1": {gamma: 0.1}
      "0.2": {gamma: 0.2}
      "0.3": {gamma: 0.3}
      "0.5": {gamma: 0.5}
      "0.8": {gamma: 0.8}
    parameters: ["a[1]"]
    replicates: 500
