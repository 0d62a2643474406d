#include "proxy/http3/first_packet.h"

#include "base/core/cursor.h"
#include "base/core/random.h"
#include "base/telemetry/metrics.h"
#include "proxy/http3/protection.h"

enum { ANSWER_MOST_BYTES = 600 }; /* Version Negotiation repeats two IDs of up to 255 bytes */

enum { ANSWER_RETRY, ANSWER_VERSIONS, ANSWER_REFUSAL, ANSWER_INVALID_TOKEN };
static const char *const answer_names[] = {"retry", "version_negotiation", "refusal",
                                           "invalid_token"};
METRIC_COUNTER_BY(answers, METRICS_PROXY, "tlsfarm_http3_stateless_answers_total",
                  "First packets of QUIC clients that were answered without making a connection.",
                  "answer", answer_names);

static void send_answer(const first_packet *packet, size_t kind, span answer) {
    if (answer.size == 0)
        return;
    metric_add_at(&answers, kind, 1);
    quic_endpoint_send(packet->endpoint, packet->path, answer, answer.size);
}

/* `at` stands after the version (RFC 8999 §5.1). The second version that we list is a reserved one,
 * which keeps clients able to skip what they do not know (RFC 9000 §6.3). */
static void send_versions(const first_packet *packet, cursor at) {
    static const uint32_t versions[] = {NGTCP2_PROTO_VER_V1, 0x7a5a3a1a};
    span our_id = cursor_vector(&at, 1), their_id = cursor_vector(&at, 1);
    uint8_t answer[ANSWER_MOST_BYTES];
    ngtcp2_ssize size = ngtcp2_pkt_write_version_negotiation(
        answer, sizeof answer, (uint8_t)random_secure_u64(), (const uint8_t *)their_id.data,
        their_id.size, (const uint8_t *)our_id.data, our_id.size, versions, COUNT_OF(versions));
    send_answer(packet, ANSWER_VERSIONS, span_make(answer, size > 0 ? (size_t)size : 0));
}

static void send_close(const first_packet *packet, size_t kind, uint64_t error) {
    uint8_t answer[ANSWER_MOST_BYTES];
    send_answer(packet, kind,
                protection_write_refusal(answer, sizeof answer, &packet->header, error));
}

static retry_terms terms_of(const first_packet *packet, const ngtcp2_cid *retry_id) {
    return (retry_terms){&packet->path->identity.peer, quic_id_span(retry_id), packet->now_ms};
}

bool first_packet_read(first_packet *packet) {
    cursor at = cursor_over(span_after(packet->datagram, 1));
    if (cursor_integer(&at, 4) != NGTCP2_PROTO_VER_V1) {
        send_versions(packet, at);
        return false;
    }
    ngtcp2_pkt_hd *header = &packet->header;
    if (ngtcp2_accept(header, (const uint8_t *)packet->datagram.data, packet->datagram.size) != 0 ||
        header->dcid.datalen < NGTCP2_MIN_INITIAL_DCIDLEN)
        return false;

    retry_bytes opened;
    span original_id;
    retry_terms terms = terms_of(packet, &header->dcid);
    retry_verdict verdict =
        retry_token_check(packet->keys, &terms, quic_header_token(header), &opened, &original_id);
    packet->is_validated = verdict == RETRY_TOKEN_VALID;
    packet->original_id = header->dcid;
    if (packet->is_validated)
        ngtcp2_cid_init(&packet->original_id, (const uint8_t *)original_id.data, original_id.size);
    if (verdict == RETRY_TOKEN_INVALID) /* the client would ignore a second Retry */
        send_close(packet, ANSWER_INVALID_TOKEN, NGTCP2_INVALID_TOKEN);
    return verdict != RETRY_TOKEN_INVALID;
}

void first_packet_send_retry(const first_packet *packet) {
    ngtcp2_cid id = {.datalen = QUIC_ID_SIZE};
    quic_endpoint_make_id(packet->endpoint, packet->path, id.data);
    retry_bytes storage;
    retry_terms terms = terms_of(packet, &id);
    span token =
        retry_token_make(packet->keys, &terms, quic_id_span(&packet->header.dcid), &storage);
    uint8_t answer[ANSWER_MOST_BYTES];
    send_answer(packet, ANSWER_RETRY,
                protection_write_retry(answer, sizeof answer, &packet->header, &id, token));
}

void first_packet_refuse(const first_packet *packet) {
    send_close(packet, ANSWER_REFUSAL, NGTCP2_CONNECTION_REFUSED);
}
