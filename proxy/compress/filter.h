/* Compresses replies: from a stored copy where there is one, and otherwise as they stream. Its
 * options are a `compress_options`, and its context is the worker's `compressor`. */
#pragma once

#include "proxy/compress/compressor.h"
#include "proxy/message/filter.h"

extern const filter compress_filter;
