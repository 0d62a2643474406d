/* A finished drill, for people and for scripts. */
#pragma once

#include "cli/drill/drill.h"

/* Both print to stdout. */
void report_print_text(const drill *run);
void report_print_json(const drill *run);

/* One page that needs nothing else: no script, font or picture from elsewhere. */
void report_write_page(buffer *out, const drill *run);

typedef struct report_text {
    char text[160];
} report_text;

/* `2.4 ms`, `310 ms`, `6.25 s`. */
report_text report_duration(uint64_t duration_us);
report_text report_recovery(const drill_summary *summary);
report_text report_miss(const request_sample *miss);
