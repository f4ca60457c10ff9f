"""The modules: they hold state and check input. Import them from `torchfda`."""

from torchfda.nn._covariance import model_from_state, read_tensors
from torchfda.nn._stored import check_version
