/* Makes a throwaway certificate. */
#pragma once

#include "base/core/fault.h"

/* Writes, in PEM, a new P-256 key and a self-signed certificate for localhost and 127.0.0.1. */
MUST_USE bool certificate_make(const char *cert_path, const char *key_path, fault *why);
