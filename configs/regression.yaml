# Predict a week's temperature and precipitation from the smooth part of its humidity curve.
model:
  class_path: torchfda.lightning.RegressionModule
  init_args: {rank: 3, bandwidth: 24, features: smooth, joint: true, regularizer: likelihood}
data:
  source: humidity
  batch_size: 32
  test: 0.1
trainer:
  max_epochs: 10
  default_root_dir: runs/regression
  logger:
    class_path: CSVLogger
    init_args: {save_dir: runs/regression, name: logs}
  callbacks:
    - class_path: ModelCheckpoint
      init_args: {dirpath: runs/regression/checkpoints, filename: model, enable_version_counter: false}
