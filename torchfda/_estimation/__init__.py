"""The statistics, as functions of tensors."""
