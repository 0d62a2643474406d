/* Sends a request to its route's origins and streams the answer back, retrying where that is safe.
 */
#pragma once

#include "proxy/message/reply.h"
#include "proxy/message/request.h"

/* Never NULL. The request, which is left unchanged, must outlive the reply. The origin connection
 * is held until the body has been pulled to its end, and closed if the reply is closed earlier. */
http_reply *origin_fetch(request *req);
