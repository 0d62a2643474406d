/* What a balancer and a proxy read of a datagram before any QUIC library does. Each reader gets the
 * whole input, and what it accepts must come back the same from our own writing of it. */
#include "base/quic/packet.h"
#include "base/quic/relay_message.h"
#include "tests/fuzz/fuzz.h"

enum { WORKER_END = 7, KEY_END = 35 };

static void try_packet(span datagram) {
    quic_packet packet;
    if (!quic_packet_read(datagram, &packet))
        return;
    ASSERT(fuzz_lies_within(packet.destination_id, datagram));
    ASSERT(packet.is_long ? packet.version != 0 : packet.destination_id.size == QUIC_ID_SIZE);
}

static void try_header(span datagram) {
    span payload = datagram;
    quic_relay_header header;
    if (!quic_relay_header_read(&payload, &header))
        return;
    quic_relay_bytes bytes;
    ASSERT(span_equal(quic_relay_header_write(&bytes, &header),
                      span_first(datagram, datagram.size - payload.size)));
    try_packet(payload);
}

static void try_greeting(span datagram) {
    quic_greeting greeting;
    if (!quic_greeting_read(datagram, &greeting))
        return;
    quic_relay_bytes bytes;
    span again = quic_greeting_write(&bytes, &greeting);
    ASSERT(again.size <= datagram.size);
    ASSERT(span_equal(span_after(span_first(again, KEY_END), WORKER_END),
                      span_after(span_first(datagram, KEY_END), WORKER_END)));
}

static void run(memory_arena *arena, span input) {
    (void)arena;
    try_packet(input);
    try_header(input);
    try_greeting(input);
}

const fuzz_target fuzzed = {.run = run};
