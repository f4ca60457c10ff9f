# Three correlated channels. Their number comes from the data, and their units do not matter.
model:
  class_path: torchfda.lightning.CovarianceModule
  init_args: {rank: 3, bandwidth: 3, refine: true}
data:
  source: simulation
  options: {scenario: D, n_curves: 1000, n_points: 40, channels: 3, delta: 0.1, noise_variance: 0.05}
  batch_size: 64
  test: 0.1
trainer:
  max_epochs: 1
  default_root_dir: runs/multichannel
  logger:
    class_path: CSVLogger
    init_args: {save_dir: runs/multichannel, name: logs}
  callbacks:
    - class_path: ModelCheckpoint
      init_args: {dirpath: runs/multichannel/checkpoints, filename: model, enable_version_counter: false}
