/* Ends a gRPC call in gRPC's own terms, and notes its status for the log. An error of the proxy's
 * becomes a trailers-only reply, and a reply that is cut short ends with trailers that say why. */
#pragma once

#include "proxy/message/filter.h"

extern const filter grpc_status_filter;
