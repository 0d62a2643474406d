#include "admin/ramp.h"

load_level load_level_of(double load) {
    if (load > 0.9)
        return LOAD_OVER;
    return load < 0.7 ? LOAD_UNDER : LOAD_FULL;
}

unsigned ramp_start(ramp *slope, unsigned share) {
    *slope = (ramp){.phase = RAMP_RISING};
    return (share + 1) / 2;
}

unsigned ramp_step(ramp *slope, unsigned held, unsigned share, load_level load) {
    unsigned left = share > held ? share - held : 0;
    bool sheds = load == LOAD_OVER;
    unsigned step = 1;
    switch (slope->phase) {
    case RAMP_TRACKING:
        if (load == LOAD_FULL)
            return held;
        break;
    case RAMP_RISING:
        step = (sheds ? held : left) / 2;
        if (sheds)
            slope->phase = RAMP_SEARCHING;
        break;
    case RAMP_SEARCHING:
        step = slope->last_step / 2;
        break;
    }
    if (step <= 1) {
        step = 1;
        slope->phase = RAMP_TRACKING;
    }
    slope->last_step = step;
    return sheds ? held - MIN(step, held) : held + MIN(step, left);
}
