/* Implements proxy/message/requester.h for a client's connection. */
#pragma once

#include "proxy/message/requester.h"

/* For the `requester` inside a client_connection. */
extern const requester_methods client_requester_methods;
