/* Brings a request as a client sent it into the one form that the rest of the proxy relies on (see
 * request.h), or says why it cannot. No I/O. */
#pragma once

#include "proxy/message/step.h"

/* Takes no options. */
extern const step request_check_step;

refusal request_check(request *req);
