#include "base/quic/packet.h"

#include "base/core/cursor.h"
#include "base/quic/connection_id.h"

enum { LONG_HEADER_BIT = 0x80, VERSION_NEGOTIATION = 0 };

bool quic_packet_read(span datagram, quic_packet *packet) {
    cursor at = cursor_over(datagram);
    *packet = (quic_packet){.is_long = cursor_integer(&at, 1) & LONG_HEADER_BIT};
    if (!packet->is_long) {
        packet->destination_id = cursor_bytes(&at, QUIC_ID_SIZE);
        return !at.failed;
    }
    packet->version = (uint32_t)cursor_integer(&at, 4);
    packet->destination_id = cursor_vector(&at, 1);
    cursor_vector(&at, 1); /* the source ID */
    return !at.failed && packet->version != VERSION_NEGOTIATION;
}
