#include "base/telemetry/load_meter.h"

#include <math.h>

static const double smoothing_us = 1e6;

void load_meter_sample(load_meter *meter, uint64_t busy_us, uint64_t now_us) {
    if (now_us <= meter->sampled_us)
        return;
    if (meter->sampled_us != 0) {
        double elapsed_us = (double)(now_us - meter->sampled_us);
        double share = fmin(fmax(((double)busy_us - (double)meter->busy_us) / elapsed_us, 0), 1);
        meter->share += (share - meter->share) * (1 - exp(-elapsed_us / smoothing_us));
    }
    meter->busy_us = busy_us;
    meter->sampled_us = now_us;
}
