# Minibatch Adam trains C by smooth steps on simulated curves, and B comes from the likelihood.
model:
  class_path: torchfda.lightning.CovarianceModule
  init_args: {rank: 3, bandwidth: 9, optimizer: adam, refine: rough}
data:
  source: simulation
  options: {scenario: D, n_curves: 1000, delta: 0.1, noise_variance: 0.05}
  batch_size: 64
  test: 0.1
trainer:
  max_epochs: 5
  default_root_dir: runs/adam
  logger:
    class_path: CSVLogger
    init_args: {save_dir: runs/adam, name: logs}
  callbacks:
    - class_path: ModelCheckpoint
      init_args: {dirpath: runs/adam/checkpoints, filename: model, enable_version_counter: false}
