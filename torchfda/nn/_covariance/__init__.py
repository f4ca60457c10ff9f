"""The model, its state and its layer."""

from torchfda.nn._covariance.chunks import ChunkedFit, capped_count, unfitted_like
from torchfda.nn._covariance.denoiser import Denoiser
from torchfda.nn._covariance.masked_loss import masked_covariance_loss, scree
from torchfda.nn._covariance.minibatch import MinibatchLoss, Units
from torchfda.nn._covariance.model import BandedLowRankCovariance
from torchfda.nn._covariance.model_file import model_from_state, read_tensors
from torchfda.nn._covariance.predictor import Separation, safe_root
from torchfda.nn._covariance.running import RunningCovariance
from torchfda.nn._covariance.steps import smooth_steps
