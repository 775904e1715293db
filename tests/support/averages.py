"""These are the ways in which torch averages the weights and buffers of a model."""

from torch.optim import swa_utils

AVERAGES = {
    "default": {},
    "ema": {"avg_fn": swa_utils.get_ema_avg_fn(0.9)},
    "multi ema": {"multi_avg_fn": swa_utils.get_ema_multi_avg_fn(0.9)},
    "multi swa": {"multi_avg_fn": swa_utils.get_swa_multi_avg_fn()},
}


def averaged(model, updates=4, **options):
    average = swa_utils.AveragedModel(model, use_buffers=True, **options)
    for _ in range(updates):
        average.update_parameters(model)
    return average.module
