# Fine-tune a trained model in one pass over curves whose spectrum has changed.
model:
  class_path: torchfda.lightning.CovarianceModule
  init_args:
    optimizer: streaming
    refine: true
    half_life: 500
    pretrained: tests/stored/covariance_v1.ckpt  # any checkpoint or state_dict on the same grid
data:
  source: simulation
  options: {scenario: D, n_curves: 3000, n_points: 40, delta: 0.1, regime: 2, noise_variance: 0.05}
  batch_size: 32
  shuffle: false
  test: 0.1
trainer:
  max_epochs: 1
  val_check_interval: 0.25
  default_root_dir: runs/streaming
  logger:
    class_path: CSVLogger
    init_args: {save_dir: runs/streaming, name: logs}
  callbacks:
    - class_path: ModelCheckpoint
      init_args: {dirpath: runs/streaming/checkpoints, filename: model, enable_version_counter: false}
