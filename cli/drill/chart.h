/* Draws a finished drill as SVG, for a page that holds `chart_style`. No I/O. */
#pragma once

#include "cli/drill/drill.h"

/* CSS. It takes its colours from the page's variables. */
extern const char chart_style[];

void chart_write(buffer *out, const drill *run);
