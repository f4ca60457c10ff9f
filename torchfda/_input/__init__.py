"""Conversion and checking of what users pass in."""

from torchfda._input.arrays import (
    TensorLike,
    as_curves,
    as_float_tensor,
    as_grid,
    as_sample,
    is_nested,
    with_nan,
)
from torchfda._input.layout import (
    MAX_CHANNELS,
    Layout,
    channel_scale,
    standard_covariance,
    standard_rows,
)
from torchfda._input.names import NAMED_AXES, Names, checked_names, covariance_names, merged_names
from torchfda._input.samples import (
    as_mean,
    check_coverage,
    check_known,
    check_scale,
    check_spread,
    refuse_infinity,
)
from torchfda._input.settings import (
    check_bandwidth,
    check_choice,
    check_count,
    check_half_life,
    check_identifiable,
    check_level,
    check_number,
)
from torchfda._input.targets import (
    FEWEST_LABELS,
    as_groups,
    as_labels,
    as_targets,
    check_classes,
    encode_labels,
)
