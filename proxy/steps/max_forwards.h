/* Counts down the Max-Forwards of an OPTIONS or TRACE, and answers it here once that is 0 (RFC 9110
 * §7.6.2). */
#pragma once

#include "proxy/message/step.h"

/* Takes no options. */
extern const step max_forwards_step;
