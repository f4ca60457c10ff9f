# Adam with smooth steps, in two processes on this machine. For more, see docs/lightning.md.
model:
  class_path: torchfda.lightning.CovarianceModule
  init_args: {rank: 3, bandwidth: 9, optimizer: adam, refine: rough}
data:
  source: simulation
  options: {scenario: D, n_curves: 1001, delta: 0.1, noise_variance: 0.05}
  batch_size: 128  # over all processes
  test: 0.1
trainer:
  strategy: ddp
  accelerator: cpu
  devices: 2
  max_epochs: 3
  default_root_dir: runs/ddp
  logger:
    class_path: CSVLogger
    init_args: {save_dir: runs/ddp, name: logs}
  callbacks:
    - class_path: ModelCheckpoint
      init_args: {dirpath: runs/ddp/checkpoints, filename: model, enable_version_counter: false}
