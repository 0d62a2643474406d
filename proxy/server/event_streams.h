/* The replies to GETs that are server-sent events. They never end by themselves, so a stopping
 * proxy cuts them short, and their clients connect again. Belongs to one worker. */
#pragma once

#include "proxy/server/context.h"

/* Call it once the final head has been pulled. The result takes the place of `reply`, and lies in
 * the request's arena. */
http_reply *event_stream_track(server_context *server, request *req, http_reply *reply);

/* Makes the body of each fail, and wakes its reader. */
void event_streams_cut_short(server_context *server);
