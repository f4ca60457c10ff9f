"""Updating a fit batch by batch."""

from torchfda._estimation.streaming.updates import (
    BatchMoments,
    batch_of_curves,
    start_stream,
    updated_fit,
)
