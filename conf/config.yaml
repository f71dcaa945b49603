defaults:
  - _self_
  - hydra/romkit
  - task: study
  - problem: thermal_block
  - backend: auto
  - sensors: gaussian
  - cluster: local
  - experiment: null
  - override hydra/output: romkit
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

workspace: romkit-work  # holds the stores, the MLflow database and the runs
output: null            # this run's folder; null: a new one in the workspace
seed: 0                 # fixes every random choice, whatever the cluster's size
product: null           # the inner product of V: h1, h1_scaled, h1_semi or l2; null: the problem's own
objective: null         # sweeps: the result to draw and to search by, such as pbdw/best_error/worst; or a list
extremes: 4             # reduce: full solves where a Galerkin model with no bound looks weakest; 0: none

model: null             # predict, estimate: a saved model, or the folder of the run that saved it
input: null             # predict, estimate: the table of parameters or readings
until: null             # predict: the instant that a projected trajectory runs on to; null: its own end
fields: true            # predict, estimate: false skips the fields, for millions of rows
fit_parameters: true    # estimate: false skips the estimation of θ, which takes most of the time
verify: false           # status: read every chunk, to check its checksum
delete: null            # delete: stores or bases as status names them; or bases, for all; or leftovers
port: 5000              # the dashboard's port on 127.0.0.1, also in the links that runs print

store:
  root: null            # a folder or an fsspec URL such as s3://bucket/path; null: in the workspace
  options: {}           # fsspec's storage options; they are never logged or saved
  verify: true          # check the checksums of reused chunks; false: check only their sizes

train:
  size: 200             # the number of parameters, K
  sampler: uniform      # uniform, sobol, lhs or grid, on each parameter's scale; or loguniform
  file: null            # a table of parameters, instead of a sample
  timeout: null         # the seconds that one solve may take, for the test set too
  on_failure: stop      # after a solve fails twice: stop, or skip that parameter

test:
  size: null            # unseen parameters; 0: none; null: 100, or a fifth of imported data
  sampler: uniform      # as for train
  file: null            # as for train

basis:
  size: null            # the largest n; null: 25, or as many as the tolerance takes
  tolerance: null       # stop at this relative error
  centre: false         # POD, greedy: take the mean out first, so that a tolerance is one on the variation
  method: pod           # the basis of the other tasks: pod, greedy or weak_greedy
  methods: [pod, greedy]  # the bases that `widths` compares
  oversampling: 10      # POD: random samples beyond n
  power_iterations: 8   # POD: the most to spend; a fast decay needs none
  gamma: 1.0            # greedy: accept a snapshot at this share of the largest error
  fresh: false          # weak greedy: draw train.size new random candidates at each step
  slices: null          # POD, greedy, PBDW: split the unknowns into so many; null: only if the basis is large
  keep: true            # keep each basis beside the stores, and reuse it; false: compute it anew

eim:
  size: 100             # the most terms that interpolate a coefficient which is not affine
  tolerance: 1.0e-6     # stop at this relative error of the coefficient
  samples: 1000         # the most training parameters to use

pbdw:
  n: null               # the estimator's n; null: the best on the training set
  noise: 0              # the readings' standard deviation: one level, or a list with one for each sensor
  variant: linear       # linear, affine (about the mean) or piecewise
  cells: 64             # piecewise: the most cells
  agreement: 0.05       # optimal recovery: observations this close, relatively, count as equal

placement:
  method: auto          # auto, exchange (pivoted QR, improved), or a matching pursuit: collective, worst_case
  candidates: null      # nodes, a count on a lattice, or a table; null: nodes for point sensors, else 1600
  fixed: null           # a table of sensors that stay; sensors.count includes them
  forbidden: []         # boxes {low: [x, y], high: [x, y]} and balls {centre: [x, y], radius: r}
  spacing: 0            # the least distance from a new sensor to any other
  trials: 30            # random placements to compare with

nonlinear:
  methods: null         # from piecewise, compressive, quadratic, registration, wasserstein, neural; null: all that apply
  sizes: null           # the latent dimensions; null: 1 to 8, or as far as basis.size. The last is saved
  modes: 100            # the POD in whose coordinates piecewise, compressive and quadratic work
  piecewise:
    cells: 128          # the most cells
    tolerance: null     # stop splitting at this relative error
  compressive:
    learner: kernel     # of the trailing coordinates: kernel, polynomial, network or tree
    leading: regression  # where predictions get the leading ones: regression or galerkin
  quadratic:
    greedy: false       # choose the linear modes greedily, not as the leading ones
  registration:
    map: shift          # shift, or monotone (in one dimension)
    shift: null         # a formula in the parameters for each axis; null: inferred from each state
  wasserstein:
    variant: pca        # pca (tangent), or barycentre (of greedily chosen snapshots)

export:
  figures: true         # false: draw nothing, which saves a few seconds
  count: 10             # how many modes, snapshots or fields to write for ParaView

tracking:
  enabled: true         # false: log nothing to MLflow
  uri: null             # null: MLFLOW_TRACKING_URI, or else SQLite in the workspace
  experiment: romkit    # the MLflow experiment's name
