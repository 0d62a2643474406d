/* The rules about guards that span a site and its routes. */
#pragma once

#include "proxy/pipeline/site.h"

/* Once the routes have all that they inherit. Reports to `file`. */
void site_guards_finish(config *file, site *site_config);
