#include "base/quic/relay_message.h"

#include "base/quic/key_codec.h"

#include <linux/filter.h>

enum { FIRST_OCTET = 0x80, VERSION_AT = 1, WORKER_AT = 5 };

static uint8_t *put_integer(uint8_t *at, uint64_t value, size_t width) {
    integer_store(at, value, width);
    return at + width;
}

static uint8_t *put_start(quic_relay_bytes *out, quic_relay_type type, uint16_t worker) {
    uint8_t *at = put_integer(out->bytes, FIRST_OCTET | type, 1);
    return put_integer(put_integer(at, QUIC_RELAY_VERSION, 4), worker, 2);
}

static uint8_t *put_address(uint8_t *at, const address *end) {
    span host = address_host_bytes(end);
    return put_integer(mempcpy(at, host.data, host.size), address_port(end), 2);
}

static address take_address(cursor *at, size_t host_size) {
    span host = cursor_bytes(at, host_size);
    return address_from_bytes(host, (uint16_t)cursor_integer(at, 2));
}

bool quic_relay_type_of(span datagram, quic_relay_type *type) {
    cursor at = cursor_over(datagram);
    uint64_t number = cursor_integer(&at, 1) ^ FIRST_OCTET;
    if (number > QUIC_RELAY_WELCOME || cursor_integer(&at, 4) != QUIC_RELAY_VERSION)
        return false;
    *type = (quic_relay_type)number;
    return true;
}

span quic_relay_header_write(quic_relay_bytes *out, const quic_relay_header *header) {
    uint8_t *at = put_start(out, header->type, header->worker);
    at = mempcpy(at, header->secret.secret, sizeof header->secret.secret);
    at = put_integer(at, address_host_bytes(&header->client.peer).size, 1);
    at = put_address(put_address(at, &header->client.peer), &header->client.local);
    return span_make(out->bytes, (size_t)(at - out->bytes));
}

bool quic_relay_header_read(span *datagram, quic_relay_header *header) {
    if (!quic_relay_type_of(*datagram, &header->type) || header->type > QUIC_RELAY_ID_ENDED)
        return false;
    cursor at = cursor_over(span_after(*datagram, WORKER_AT));
    header->worker = (uint16_t)cursor_integer(&at, 2);
    cursor_copy(&at, header->secret.secret, sizeof header->secret.secret);
    size_t host_size = cursor_integer(&at, 1);
    header->client.peer = take_address(&at, host_size);
    header->client.local = take_address(&at, host_size);
    /* The sizes differ for an IPv4-mapped address, which no balancer sends. */
    bool has_addresses = host_size > 0 &&
                         address_host_bytes(&header->client.peer).size == host_size &&
                         address_host_bytes(&header->client.local).size == host_size;
    *datagram = at.rest;
    return has_addresses && at.rest.size > 0;
}

span quic_greeting_write(quic_relay_bytes *out, const quic_greeting *greeting) {
    *out = (quic_relay_bytes){0};
    uint8_t *at = put_integer(put_start(out, greeting->type, 0), greeting->nonce, 8);
    at = put_integer(at, greeting->key.proxy, 4);
    at = mempcpy(at, greeting->key.secret, sizeof greeting->key.secret);
    put_integer(at, greeting->is_accepting, 1);
    return span_make(out->bytes, QUIC_GREETING_SIZE);
}

bool quic_greeting_read(span datagram, quic_greeting *greeting) {
    if (datagram.size < QUIC_GREETING_SIZE || !quic_relay_type_of(datagram, &greeting->type) ||
        greeting->type < QUIC_RELAY_GREETING)
        return false;
    cursor at = cursor_over(span_after(datagram, WORKER_AT + 2));
    greeting->nonce = cursor_integer(&at, 8);
    greeting->key = cursor_id_key(&at);
    greeting->is_accepting = cursor_integer(&at, 1) & 1;
    return true;
}

/* It only saves work: a worker passes on what is another's. So a failure is ignored. */
void quic_relay_steer(int fd, size_t count) {
    struct sock_filter steps[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, VERSION_AT),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, QUIC_RELAY_VERSION, 0, 3),
        BPF_STMT(BPF_LD | BPF_H | BPF_ABS, WORKER_AT),
        BPF_STMT(BPF_ALU | BPF_MOD | BPF_K, (uint32_t)count),
        BPF_STMT(BPF_RET | BPF_A, 0),
        BPF_STMT(BPF_RET | BPF_K, UINT32_MAX), /* no socket's number, so the kernel hashes */
    };
    struct sock_fprog program = {COUNT_OF(steps), steps};
    setsockopt(fd, SOL_SOCKET, SO_ATTACH_REUSEPORT_CBPF, &program, sizeof program);
}
