/* What an origin is told of a request, whichever protocol carries it. The results lie in the
 * request's arena, and the request stays as it is. No I/O. */
#pragma once

#include "proxy/message/header_edits.h"
#include "proxy/message/request.h"

/* The client's fields and the forwarded ones, with the route's edits. */
http_head forward_head(request *req, const header_edits *edits);

/* Those of the client's trailers that may pass. */
http_fields forward_trailers(request *req, const header_edits *edits);
