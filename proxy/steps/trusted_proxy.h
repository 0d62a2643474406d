/* Believes what one of the operator's own HTTP proxies says about its client. No I/O. */
#pragma once

#include "proxy/message/refusal.h"

/* Whether the request came straight from a source in its listener's `forwarded_for_from`. */
bool trusted_proxy_sent(const request *req);

/* Sets the request's client, scheme, host and port from X-Forwarded-For, -Proto, -Host and -Port.
 * A field that is absent or unreadable changes nothing, except that a bad host is refused. */
refusal trusted_proxy_believe(request *req);

/* Sets `forwarded_extras`, once the fields that may not pass are gone. */
void trusted_proxy_note_extras(request *req);
