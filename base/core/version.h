/* The release that this tree builds. */
#pragma once

#define TLSFARM_VERSION "0.2.0"
