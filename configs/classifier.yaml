# A small convolutional network, behind a tracking denoiser, tells three kinds of event apart.
seed_everything: 0
model:
  class_path: torchfda.lightning.RegressionModule
  init_args:
    rank: 3
    bandwidth: 5
    task: classification
    features: filled  # the events are local, so the smooth part would hide them
    track: true
    half_life: 500
    network:  # one module of your own, or a list of layers
      - {class_path: torch.nn.Unflatten, init_args: {dim: 1, unflattened_size: [1, -1]}}
      - {class_path: torch.nn.Conv1d, init_args: {in_channels: 1, out_channels: 16, kernel_size: 7}}
      - {class_path: torch.nn.ReLU}
      - {class_path: torch.nn.Conv1d, init_args: {in_channels: 16, out_channels: 16, kernel_size: 3}}
      - {class_path: torch.nn.ReLU}
      - {class_path: torch.nn.AdaptiveMaxPool1d, init_args: {output_size: 1}}
      - {class_path: torch.nn.Flatten}
      - {class_path: torch.nn.Linear, init_args: {in_features: 16, out_features: 3}}
optimizer:
  class_path: torch.optim.AdamW
  init_args: {lr: 0.02}
lr_scheduler:
  class_path: lightning.pytorch.cli.ReduceLROnPlateau
  init_args: {monitor: val_loss, factor: 0.5, patience: 1}
data:
  source: configs/data/events.csv  # simulated; the column of text holds the classes
  batch_size: 64
  test: 0.1
  num_workers: 0
trainer:
  max_epochs: 12
  default_root_dir: runs/classifier
  logger:
    class_path: CSVLogger
    init_args: {save_dir: runs/classifier, name: logs}
  callbacks:
    - class_path: ModelCheckpoint
      init_args:
        {dirpath: runs/classifier/checkpoints, filename: model, monitor: val_loss, enable_version_counter: false}
