# The estimator of `fit`, in one epoch, on the bundled humidity curves. For your own, set source to a file.
model:
  class_path: torchfda.lightning.CovarianceModule
  init_args: {rank: 3, bandwidth: 24, optimizer: lbfgs, refine: true}
data:
  source: humidity
  test: 0.1
trainer:
  max_epochs: 1
  default_root_dir: runs/lbfgs
  logger:
    class_path: CSVLogger
    init_args: {save_dir: runs/lbfgs, name: logs}
  callbacks:
    - class_path: ModelCheckpoint
      init_args: {dirpath: runs/lbfgs/checkpoints, filename: model, enable_version_counter: false}
