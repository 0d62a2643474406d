/* The PROXY protocol's header, by which a relay tells who its client is. No I/O. */
#pragma once

#include "base/core/buffer.h"
#include "base/net/address.h"

typedef enum proxy_header_status {
    PROXY_HEADER_OK,
    PROXY_HEADER_MORE,
    PROXY_HEADER_INVALID,
} proxy_header_status;

typedef struct proxy_header {
    size_t size;
    address source, destination; /* no address for LOCAL, UNKNOWN and families other than IP */
} proxy_header;

/* Reads version 1 or 2 from the start of `bytes`, skipping TLVs. */
proxy_header_status proxy_header_parse(span bytes, proxy_header *header);

/* Appends version 2; LOCAL if `source` is no address. */
void proxy_header_write(buffer *out, const address *source, const address *destination);

typedef enum proxy_tlv_type { PROXY_TLV_ALPN = 1, PROXY_TLV_AUTHORITY = 2 } proxy_tlv_type;

/* Adds a TLV to the version 2 header that `header` holds alone. `value` has at most 255 bytes; if
 * it is empty, nothing is added. */
void proxy_header_add(buffer *header, proxy_tlv_type type, span value);
