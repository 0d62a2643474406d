/* What is counted of origins, whichever protocol they speak. For any thread. */
#pragma once

#include "proxy/origin/origin.h"

void origin_count_connection(void);
void origin_count_request(void);

/* Counts and logs a reply that broke off after its head. */
void origin_count_cut_reply(origin_server *server, const char *cause);

/* Since the start. Any thread. */
uint64_t origin_cut_replies_total(void);
