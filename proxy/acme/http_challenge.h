/* The step that answers http-01 (RFC 8555 §8.3) for whichever proxy is ordering. Its context is the
 * dcache. A token that the farm does not know is passed on, so an origin can run its own client. */
#pragma once

#include "proxy/message/step.h"

extern const step http_challenge_step;
