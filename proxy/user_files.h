/* Reads the htpasswd files that a config's routes name, each once. Any thread may do it. */
#pragma once

#include "proxy/options.h"

/* Gives each `basic_auth` its users, which lie in the config's arena. `running` is NULL, and faults
 * go to `file`; or for a renewal it is the same config as it is in use, and a file that is refused
 * is logged and keeps the users that it had. Returns how many were kept so. */
size_t user_files_load(config *file, const proxy_options *options, const proxy_options *running);
