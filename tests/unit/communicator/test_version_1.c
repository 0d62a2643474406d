/* Bytes of protocol version 1, made by another program from docs/internals/protocol.md. They must
 * open for as long as the version is spoken. */
#include "communicator/decoder.h"
#include "communicator/envelope.h"
#include "communicator/stream.h"
#include "dcache/replication/wire_record.h"
#include "proto/communicator.pb-c.h"
#include "tests/unit/unit.h"

static const char datagram_hex[] =
    "0145a0170841414141414141414141414141414141010000000000012ce5420c4d63152191ee76195d37cf5d"
    "059c159750d08352727012e0f7fd5ac420fb89eb9d1991ba32409d160a584e7bb90b5ed8e068bfb77985a33d"
    "930e87040995e54895f297f0c1b71b31942bec";
static const char call_hex[] =
    "0145a017084343434343434343434343434343434300000002d1a6a92f275c932cf71c5fbda7b62c4718d9";

static void append_unhexed(buffer *out, const char *hex) {
    for (; *hex; hex += 2) {
        char byte = (char)(ascii_hex_value(hex[0]) << 4 | ascii_hex_value(hex[1]));
        buffer_append(out, span_make(&byte, 1));
    }
}

static farm_keys fixture_keys(void) {
    uint8_t secret[FARM_KEY_SIZE];
    farm_keys keys = {.count = 1};
    for (size_t i = 0; i < sizeof secret; i++)
        secret[i] = (uint8_t)(i + 1);
    farm_key_from_secret(&keys.items[0], secret);
    return keys;
}

static void check_batch(span packed) {
    record item;
    size_t count = 1;
    REQUIRE(wire_batch_read(packed, 0, &item, &count) && count == 1);
    CHECK_SPAN(item.key, "\020basket");
    CHECK_SPAN(item.value, "3 pears");
    CU_ASSERT(item.version.clock == 0x18bcfe568000001 && item.version.writer == 77);
    CU_ASSERT(item.ttl_ms == 60000 && item.keep_ms == 60500);
}

TEST(test_version_1_datagram_opens) {
    farm_keys keys = fixture_keys();
    buffer bytes = {0};
    envelope header;
    envelope_ciphers ciphers = {0};
    decoder scratch = {0};
    char room[ENVELOPE_BODY_MAX];
    span plain;
    append_unhexed(&bytes, datagram_hex);
    REQUIRE(envelope_read(buffer_span(&bytes), &header));
    CU_ASSERT(header.key_id == keys.items[0].id && header.way == LANE_DIRECT &&
              header.counter == 300);
    REQUIRE(envelope_open(&ciphers, keys.items, &header, buffer_span(&bytes), room, &plain));

    const Wire__Datagram *body = decoder_unpack(&scratch, &wire__datagram__descriptor, plain);
    REQUIRE(body && body->body_case == WIRE__DATAGRAM__BODY_DATA);
    CU_ASSERT(body->to == 0x1122334455667788 && body->data->number == 42 &&
              body->data->age_ms == 9);
    CU_ASSERT(body->data->everyone_acknowledges && body->data->durable);
    check_batch(span_of_field(body->data->piece));
    decoder_free(&scratch);
    envelope_ciphers_clear(&ciphers);
    buffer_free(&bytes);
}

TEST(test_version_1_stream_opens) {
    farm_keys keys = fixture_keys();
    refusal_log refusals = {0};
    decoder scratch = {0};
    span plain;
    stream *connection =
        stream_create(false, &keys, (const uint8_t *)"DDDDDDDDDDDDDDDD", &(address){0}, &refusals);
    append_unhexed(stream_input(connection), call_hex);
    REQUIRE(stream_receive(connection, &plain, 1) == STREAM_MESSAGE);
    const Replica__Sync *message = decoder_unpack(&scratch, &replica__sync__descriptor, plain);
    CU_ASSERT(message && message->step == REPLICA__SYNC__STEP__COMPARE);
    decoder_free(&scratch);
    stream_destroy(connection);
}
