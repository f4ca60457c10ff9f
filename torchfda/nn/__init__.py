"""The modules: they hold state and check input. Import them from `torchfda`."""
